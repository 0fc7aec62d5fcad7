import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._expressions.affine import split
from xrom._expressions.expression import FUNCTIONS, evaluate
from xrom._expressions.parameters import Parameters

PARAMETERS = Parameters.define({"a": [0.5, 2], "b": [0.5, 2], "c": 3})
POINTS = np.random.default_rng(0).uniform(0.5, 1.5, (6, 2))


def recombined(value, a, b):
    terms = split(value, POINTS, PARAMETERS)
    weights = PARAMETERS.evaluate(list(terms), np.array([[a, b]]))[0]
    return sum((w * shape[0] for w, shape in zip(weights, terms.values(), strict=True)), np.zeros(len(POINTS)))


@pytest.mark.parametrize(
    ("text", "value"),
    [("2^3^2", 512), ("-2^2", -4), ("1 + 2*3^2", 19), ("1/2", 0.5), (" max(1, 2)\r\n+ cos(pi)", 1), ("log(e)", 1)],
)
def test_arithmetic(text, value):
    assert evaluate(text, {}) == pytest.approx(value)


separable = st.recursive(
    st.sampled_from(["a", "b", "c", "x", "y", "1.5", "sin(a*b)", "exp(x - y)", "exp(a + x)", "x/(a + b)", "a/(b*y)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner) | st.builds("-({})^2".format, inner)
    ),
    max_leaves=5,
)


@given(text=separable)
def test_the_split_sums_to_the_expression(text):
    try:
        found = recombined(text, 0.7, 1.3)
    except xrom.XromError as error:
        assert "limit of 256 terms" in str(error)
        return
    direct = evaluate(text, {"a": 0.7, "b": 1.3, "c": 3.0, "x": POINTS[:, 0], "y": POINTS[:, 1]})
    assert found == pytest.approx(direct + 0 * found, rel=1e-8, abs=1e-8)


def test_like_terms_merge():
    assert list(split("a*x + 2*y*a + b*a*x - a*b*x + c", POINTS, PARAMETERS)) == ["a", "1"]


def test_callables_are_split_like_text():
    def function(x, y, a, b):
        return np.exp(a) * np.where(x > 1, y, 0) + x / b + abs(a - b) ** 1.5

    assert recombined(function, 0.7, 1.3) == pytest.approx(function(*POINTS.T, 0.7, 1.3))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_complex_step_differentiates_every_function(name):
    text = f"{name}(a - 0.3)" if FUNCTIONS[name].nin == 1 else f"{name}(a, b*a + 0.1)"
    point = np.array([[0.7, 1.3]])
    ahead, behind = (PARAMETERS.evaluate([text], point + np.array([h, 0])) for h in (1e-6, -1e-6))
    exact = PARAMETERS.evaluate([text], point + np.array([1e-30j, 0])).imag / 1e-30
    assert exact == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("1 + sin(a*x)", r"term 'sin\(a \* x\)' does not split"),
        ("1/(a + x)", "does not split"),
        ("x^a", "does not split"),
        ("9**9**9", "too large"),
        ("1e999", "not allowed"),
        ("1/0", "undefined"),
        ("log(x - 5)", "not finite at"),
        ("(a + b + sin(a) + sin(b) + x)^16", "limit of 256 terms"),
        ("(x + a)^1000000", "does not split"),
        pytest.param("x + " * 2000 + "x", "limit is 4,000", id="long"),
        pytest.param("x+" * 500 + "x", "limit of 400 operations", id="many"),
        pytest.param("sin(" * 40 + "x" + ")" * 40, "nested beyond", id="deep"),
        pytest.param("(" * 900 + "x" + ")" * 900, "nested beyond", id="brackets"),
        pytest.param("-" * 3900 + "x", "nested beyond", id="signs"),
        ("__import__('os')", "Unknown function"),
        ("x.real", "not allowed"),
        ("'text'", "not allowed"),
        ("0,5", "decimal point"),
        ("4y", "Write products with"),
        ("x # y", "Cannot read"),
        ("", "Cannot read"),
        ("aa", "Unknown name 'aa'. Did you mean 'a'"),
        ("max(x)", "takes 2"),
        (True, "Expected a finite number"),
        (lambda a: math.exp(a), "np.exp, not math.exp"),
        (lambda a, x: np.sin(a * x), "does not split"),
        (lambda z: z, "Unknown function argument 'z'"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(xrom.XromError, match=message):
        split(value, POINTS, PARAMETERS)


def test_the_longest_allowed_sum_works():
    assert recombined("+".join(["a"] * 400), 0.5, 1) == pytest.approx(200)


@given(numbers=st.lists(st.floats(-9, 9), min_size=2, max_size=6))
def test_min_and_max_take_any_number_of_arguments(numbers):
    listed = ", ".join(map(repr, numbers))
    assert (evaluate(f"min({listed})", {}), evaluate(f"max({listed})", {})) == (min(numbers), max(numbers))
    assert recombined(f"x * max(a, b, {listed})", 0.7, 1.1) == pytest.approx(POINTS[:, 0] * max(1.1, *numbers))


@pytest.mark.parametrize(("text", "message"), [("min(1)", "2 or more"), (f"max({'1,' * 500})", "400 operations")])
def test_min_and_max_have_limits(text, message):
    with pytest.raises(xrom.XromError, match=message):
        evaluate(text, {})


@pytest.mark.parametrize(("least", "power"), [(1e-6, -0.35), (1e-6, 1.7), (0, 0), (0, 0.5), (-2, 3)])
def test_a_power_of_many_numbers_in_single_precision(least, power):
    base = np.linspace(least, 1e3, 5000, dtype=np.float32)
    found = evaluate("a^b", {"a": base, "b": np.full(1, power, np.float32)})
    assert found.dtype == np.float32 and found == pytest.approx(base.astype(float) ** power, rel=1e-5, abs=0)
