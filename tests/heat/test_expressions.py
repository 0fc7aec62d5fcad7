"""Levels and slopes of expressions, on random ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xrom._expressions.expression import FUNCTIONS, evaluate, names_in
from xrom._expressions.levels import level_and_rest, of_excesses
from xrom._expressions.slopes import slope


def _operations(parts):
    pairs = st.tuples(parts, parts)
    forms = [
        "({} + {})",
        "({} - {})",
        "({} * {})",
        "({} / (3 + {}^2))",
        "-({} - {})",
        "tanh({} * {})",
        "max({}, {}, a)",
    ]
    return st.one_of([pairs.map(lambda pair, form=form: form.format(*pair)) for form in forms])


EXPRESSIONS = st.recursive(st.sampled_from(["t", "c", "a", "2", "0.3"]), _operations, max_leaves=8)
VALUES = {"t": np.array([0.7, -0.4]), "c": np.array([0.2, 1.1]), "a": np.array([0.9, -0.6])}


@given(EXPRESSIONS)
def test_an_expression_of_the_excesses_has_the_same_value(text):
    exact = evaluate(text, VALUES | {"t": VALUES["t"] + 2 * VALUES["a"]})
    assert evaluate(of_excesses(text, {"t": "2 * a", "c": "0"}), VALUES) == pytest.approx(exact, abs=1e-12)
    level, rest = level_and_rest(text, (("t", "2 * a"), ("c", "0")))
    assert not names_in(level) & {"t", "c"}
    assert evaluate(level, VALUES) + evaluate(rest, VALUES) == pytest.approx(exact, abs=1e-12)


def test_single_precision_keeps_a_small_rise_on_a_high_level():
    text = of_excesses("9.81 * beta * (t - t0)", {"t": "t0"})
    values = {"t": np.float32([1e-4]), "t0": np.float32([293.15]), "beta": np.float32([2])}
    assert evaluate(text, values) == pytest.approx(9.81 * 2e-4, rel=1e-6)


@pytest.mark.parametrize("name", [*FUNCTIONS, "/"])
def test_every_function_has_its_slope(name):
    binary = name == "/" or FUNCTIONS[name].nin == 2
    text = "(0.3 + t^2) / (t * 2)" if name == "/" else f"{name}(0.3 + t^2, t * 2)" if binary else f"{name}(+t^2 / 2)"
    t = np.array([0.1, 0.45, 0.8])
    difference = (evaluate(text, {"t": t + 1e-6}) - evaluate(text, {"t": t - 1e-6})) / 2e-6
    assert slope(text, {"t": t}, "t") == pytest.approx(difference, rel=1e-6, abs=1e-9)
