import array_api_strict
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._backends import get_backend


@given(k=st.integers(1, 130), batch=st.sampled_from([1, 3, 60]), scale=st.sampled_from([1e-45, 1.0, 1e45]))
def test_factors_solve_their_systems(k, batch, scale):
    rng = np.random.default_rng(k)
    roots = rng.standard_normal((3, k, 2 * k))
    terms = roots @ roots.mT / k
    weights = scale * rng.uniform(0.1, 1, (batch, 3))
    x = rng.standard_normal((batch, k))
    rhs = np.einsum("bq,qij,bj->bi", weights, terms, x, optimize=True)
    factors = get_backend().affine_factors(terms)(weights)
    rows = np.arange(batch)
    for _ in range(3):
        assert factors.solve(rhs[rows]) == pytest.approx(x[rows], abs=1e-4)
        kept = np.sort(rng.permutation(len(rows))[: 2 * len(rows) // 3 + 1])
        factors = factors.take(kept)
        rows = rows[kept]


def test_an_indefinite_matrix_gives_nan():
    factors = get_backend().affine_factors(np.eye(3)[None])(np.array([[2.0], [-1.0]]))
    x = factors.solve(np.ones((2, 3)))
    assert x[0] == pytest.approx(0.5) and np.isnan(x[1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cuda",), "Unknown backend 'cuda'.*numpy, cupy"),
        ((3,), "array API namespace"),
        (("numpy", 0), "no device"),
        (("numpy", None, "float16"), "Unknown dtype"),
        ((array_api_strict, "gpu"), "cannot hold"),
    ],
)
def test_bad_backends(arguments, message):
    with pytest.raises(xrom.XromError, match=message):
        get_backend(*arguments)
