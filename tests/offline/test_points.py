import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm

from xrom._numerics.pod import by_gram_matrix, pod
from xrom._paper import points

bases = st.builds(
    lambda seed, size: np.linalg.qr(np.random.default_rng(seed).standard_normal((50, size)))[0],
    st.integers(0, 1000),
    st.integers(1, 20),
)


@given(basis=bases)
def test_deim_is_algorithm_1(basis):
    rows = [abs(basis[:, 0]).argmax()]
    for i in range(1, basis.shape[1]):
        rows.append(abs(basis[:, i] - basis[:, :i] @ np.linalg.solve(basis[rows, :i], basis[rows, i])).argmax())
    assert points.deim(basis).tolist() == rows
    assert points.gappy(basis, basis.shape[1]).tolist() == rows


@given(basis=bases, method=st.sampled_from(points.METHODS))
def test_interpolation_is_exact_at_its_points_and_obeys_the_bound(basis, method):
    rows = points.select(method, basis, basis.shape[1])
    f = np.random.default_rng(0).standard_normal(50)
    approximation = basis @ np.linalg.solve(basis[rows], f[rows])
    assert approximation[rows] == pytest.approx(f[rows])
    assert norm(f - approximation) <= norm(np.linalg.inv(basis[rows]), 2) * norm(f - basis @ (basis.T @ f))


@given(basis=bases, count=st.integers(1, 50))
def test_gappy_gives_any_number_of_distinct_rows(basis, count):
    rows = points.gappy(basis, count)
    assert len(set(rows)) == len(rows) == count
    assert np.linalg.matrix_rank(basis[rows]) == min(count, basis.shape[1])


@given(basis=bases)
def test_pod_finds_the_rank_and_small_modes(basis):
    rank = basis.shape[1]
    values = np.logspace(0, -11, rank)
    vectors = np.tile((basis * values).T, (4, 1)) / 2
    found = pod(vectors).above(1e-13)
    assert found.singular_values == pytest.approx(values, rel=1e-3, abs=0)
    assert found.modes @ found.modes.T == pytest.approx(np.eye(rank), abs=1e-12)
    for count in (0, rank // 2):
        left_over = vectors - vectors @ found.modes[:count].T @ found.modes[:count]
        assert found.remainders()[:, count] == pytest.approx(np.linalg.norm(left_over, axis=1), abs=1e-12)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_the_pod_by_a_gram_matrix_is_the_singular_value_decomposition(shape):
    vectors = np.random.default_rng(0).standard_normal(shape) * np.logspace(0, -3, shape[1])
    found = by_gram_matrix(vectors)
    assert found.singular_values == pytest.approx(np.linalg.svdvals(vectors), rel=1e-8)
    assert found.modes @ found.modes.T == pytest.approx(np.eye(12), abs=1e-8)
    assert found.coefficients @ found.modes == pytest.approx(vectors, abs=1e-10)
