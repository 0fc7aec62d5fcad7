"""GMRES, the smoother and the products with no matrix, against SciPy and assembled matrices."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import xrom
from xrom._api.problem import unwrap_problem
from xrom._fem.assembly import VectorMatrix
from xrom._fem.matrix_free import MatrixFree
from xrom._numerics.direct.solver import StalledError
from xrom._numerics.iterative import smoother
from xrom._numerics.iterative.gmres import LinearSystem

from .cases import CASES, cube, with_solver


def system_of(matrix, scale=1.0):
    weights = np.full(len(matrix), 1 / scale)
    return LinearSystem(product=matrix.dot, preconditioner=np.copy, weights=weights, advice=lambda: "Some advice.")


@pytest.mark.parametrize("seed", range(5))
def test_gmres_solves_beyond_single_precision_in_any_units(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 300))
    scale = 10.0 ** rng.integers(-60, 60)
    matrix = np.eye(size) + 0.5 * rng.standard_normal((size, size)) / np.sqrt(size)
    rhs = scale * rng.standard_normal(size)
    assert system_of(matrix).solve(rhs, 1e-12) == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-10 * scale)


def test_gmres_passes_off_nothing():
    rotation = np.roll(np.eye(400), 1, axis=0)  # No step but the last gains anything.
    with pytest.raises(StalledError, match=r"after 150 steps the residual was 1\.0e\+00.*Some advice"):
        system_of(rotation).solve(np.eye(400)[0], 1e-3)
    with pytest.raises(StalledError):
        system_of(np.full((3, 3), np.nan)).solve(np.ones(3), 1e-3)
    assert np.isnan(system_of(np.eye(2)).solve(np.array([1, np.inf]), 1e-3)).all()
    assert not system_of(np.eye(2)).solve(np.zeros(2), 1e-3).any()


@pytest.mark.parametrize("negative", range(4))
def test_it_counts_the_negative_eigenvalues(negative):
    rng = np.random.default_rng(negative)
    values = np.concatenate([-rng.uniform(0.02, 2, negative), rng.uniform(0.2, 2, 200)])
    vectors = np.eye(len(values)) + 0.02 * rng.standard_normal((len(values), len(values)))
    matrix = vectors * values @ np.linalg.inv(vectors)
    assert system_of(matrix).determinant_sign(rng.standard_normal(len(values)), 1e-4) == (-1) ** negative


@pytest.mark.parametrize("least_part", [50, 10**6])
def test_the_incomplete_factors_give_the_matrix_wherever_it_has_entries(least_part, monkeypatch):
    monkeypatch.setattr(smoother, "_LEAST_PART", least_part)
    monkeypatch.setattr(smoother.os, "cpu_count", lambda: 3)
    mesh = xrom.rectangle(cells=(12, 4))
    count = len(mesh.nodes)
    local = (np.random.default_rng(0).random((len(mesh.cells), 9, 9)) + 6 * np.eye(9)).astype(np.float32)
    sparsity = smoother.Sparsity(mesh.cells, count)
    rows, columns = np.broadcast_arrays(sparsity.cells[:, :, None], sparsity.cells[:, None])
    matrix = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).toarray()
    ours = smoother.Smoother(sparsity, local)

    inverse = np.zeros((count, count))
    for column in range(count):
        table = sparsity.table()
        table[column] = 1
        product = sparsity.table()
        ours.subtract_product(table, product)
        assert -product[:, 2] == pytest.approx(matrix[:, column], rel=1e-6)
        ours.solve(table)
        inverse[:, column] = table[:, 1]
    assert np.linalg.inv(inverse)[matrix != 0] == pytest.approx(matrix[matrix != 0], abs=1e-4)


@pytest.mark.parametrize("name", ["cube of tetrahedra", "power law", "porous plug", "shape: pipe", "shape: triangles"])
def test_a_product_with_no_matrix_is_the_assembled_one(name):
    model = unwrap_problem(CASES[name]())
    data = model.data(model.case.parameters.center)
    equations = data.equations
    state, change = np.random.default_rng(0).standard_normal((2, data.layout.size))
    linearization = data.linearization(state)
    matrix = VectorMatrix.assembled(equations.space, equations.cell_matrices(linearization))
    ours = MatrixFree(equations.space, equations.domain, partial(equations.linear_map, linearization))
    velocity = data.layout.velocity(change)
    expected = matrix.apply(velocity)
    assert ours.product(velocity) == pytest.approx(expected, abs=1e-6 * abs(expected).max())
    test = data.layout.velocity(state)
    assert ours.product(test, transposed=True) @ velocity == pytest.approx(test @ ours.product(velocity), rel=1e-11)


def test_the_steps_do_not_grow_with_the_mesh():
    coarse, fine = (with_solver(partial(cube, cells, 20), "iterative").solve().linear_iterations for cells in (5, 10))
    assert fine < 1.2 * coarse < 120
