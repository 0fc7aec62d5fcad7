"""Recorded arithmetic gives what NumPy gives."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xrom._runtime.tape.operations import UFUNCS
from xrom._runtime.tape.pointwise import fused
from xrom._runtime.tape.recording import Tape
from xrom._runtime.tape.replay import replay_once

AWKWARD = np.array([-np.inf, -2.5, -1, -0.3, 0, 0.3, 1, 2.5, np.inf, np.nan])


def replayed_once(function, *arrays):
    tape = Tape()
    program = tape.program([function(*(tape.arguments(array.shape) for array in arrays))])
    results = np.empty(program.results)
    replay_once(program.code, program.constants, np.concatenate([array.ravel() for array in arrays]), results)
    return results


@pytest.mark.parametrize("ufunc", [*UFUNCS, np.greater, np.greater_equal, np.square], ids=lambda ufunc: ufunc.__name__)
def test_each_operation_on_awkward_numbers(ufunc):
    operands = np.meshgrid(AWKWARD, AWKWARD)[: ufunc.nin]
    with np.errstate(all="ignore"):
        expected = ufunc(*operands).astype(float)
    np.testing.assert_allclose(fused(ufunc)(*operands), expected, rtol=1e-14)
    in_single = fused(ufunc)(*(part.astype(np.float32) for part in operands))
    np.testing.assert_allclose(in_single, expected, rtol=1e-6)
    np.testing.assert_allclose(replayed_once(ufunc, *operands), expected.ravel(), rtol=1e-14)


@given(seed=st.integers(0, 10**6), columns=st.sampled_from([1, 7, 513, 1500]))
def test_random_arithmetic_on_views_that_broadcast(seed, columns):
    def arithmetic(*values):
        rng = np.random.default_rng(seed)
        values = [*values, values[0][1]]
        for _ in range(30):
            a, b, c = (values[number] for number in rng.integers(len(values), size=3))
            values.append([a * b + c, a - b, np.where(a > b, c, 0.5), -a / (2 + b**2), np.tanh(a)][rng.integers(5)])
        return values[-1] + 0 * values[0], values[1], {"sum": np.sum(values[-2] + values[0], axis=0)}

    rng = np.random.default_rng(seed)
    arrays = rng.random((columns, 3, 2)).T, rng.random((3, 1)), rng.random((1, 2 * columns))[:, ::-2]
    ours, theirs = fused(arithmetic)(*arrays), arithmetic(*arrays)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-9, atol=1e-12)
    np.testing.assert_equal(ours[1], np.broadcast_to(arrays[1], (3, columns)))
    np.testing.assert_allclose(ours[2]["sum"], theirs[2]["sum"], rtol=1e-9, atol=1e-12)


class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray | None


def test_named_tuples_options_and_single_precision_are_kept():
    @fused
    def scaled(pair, twice):
        return Pair(pair.first * (2 if twice else 1), pair.second)

    ones = np.ones((2, 1, 4), np.float32)
    assert scaled(Pair(ones, None), True).second is None
    assert scaled(Pair(ones, None), True).first.dtype == np.float32
    assert [scaled(Pair(ones, ones), twice).first.sum() for twice in (True, False)] == [16, 8]


def test_products_and_reductions():
    matrix = np.arange(12.0).reshape(3, 4)

    def function(rows):
        return np.hstack([np.vecdot(rows @ matrix, rows @ matrix)[:, None], abs(rows).max(axis=1, keepdims=True)])

    rows = np.random.default_rng(0).standard_normal((2, 3))
    np.testing.assert_allclose(replayed_once(function, rows), function(rows).ravel())


def test_a_branch_on_an_argument_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        fused(lambda a: a if a[0, 0] else -a)(np.ones((1, 1)))
