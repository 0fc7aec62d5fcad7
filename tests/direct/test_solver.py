"""The direct solver against SciPy, on random meshes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

from xrom._numerics.direct import dissection, solver
from xrom._numerics.direct.solver import Factorization, SingularError
from xrom._numerics.direct.tree import Tree


def random_tree(rng, dimension, points, levels, width, metis=False):
    """A Delaunay mesh, with a fifth of its nodes fixed and a few made one."""
    mesh = Delaunay(rng.random((points, dimension)))
    numbers = np.where(rng.random(points) < 0.2, -1, np.arange(points))
    numbers[:3] = 0
    cells = np.unique(np.append(-1, numbers), return_inverse=True)[1][1:][mesh.simplices] - 1
    cell, side = np.nonzero(mesh.neighbors > np.arange(len(cells))[:, None])
    neighbours = np.array([cell, mesh.neighbors[cell, side]])
    if metis:
        paths = dissection.by_graph(len(cells), neighbours, levels)
    else:
        paths = dissection.by_coordinates(mesh.points[mesh.simplices].mean(axis=1), neighbours, levels)
    return cells, Tree(cells, paths, levels, width)


def assembled(cells, local, width):
    unknowns = np.where(cells[:, None] >= 0, width * cells[:, None] + np.arange(width)[:, None], -1)
    rows, columns = np.broadcast_arrays(*(unknowns.reshape(len(cells), *shape) for shape in ((-1, 1), (1, -1))))
    kept = (rows >= 0) & (columns >= 0)
    return sparse.csc_array((local[kept], (rows[kept], columns[kept])))


def assert_solves(factorization, matrix, rng, bound=1e-7):
    for transposed in (False, True):
        for rhs in (rng.standard_normal(matrix.shape[0]), rng.standard_normal((matrix.shape[0], 3))):
            exact = spsolve(matrix.T.tocsc() if transposed else matrix, rhs)
            assert abs(factorization.solve(rhs, transposed=transposed) - exact).max() <= bound * abs(exact).max()
    assert factorization.determinant_sign() == np.linalg.slogdet(matrix.toarray()).sign


@given(
    seed=st.integers(0, 10**6),
    dimension=st.integers(2, 3),
    points=st.integers(8, 120),
    levels=st.integers(0, 6),
    width=st.integers(1, 3),
    kind=st.sampled_from(["definite", "indefinite", "general"]),
)
def test_against_scipy(seed, dimension, points, levels, width, kind):
    rng = np.random.default_rng(seed)
    cells, tree = random_tree(rng, dimension, points, levels, width, metis=seed % 2 and points > 2**levels > 1)
    local = rng.standard_normal((len(cells), *[width * (dimension + 1)] * 2))
    local = {"definite": local @ local.mT, "indefinite": local + local.mT, "general": local}[kind]
    factorization = Factorization(tree, local, symmetric=kind != "general")
    assert factorization.symmetric or kind != "definite"
    assert_solves(factorization, assembled(cells, local, width), rng)


@pytest.mark.parametrize("threads", [2, 3, 8])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("small_front", [0, 10**6], ids=["blas", "registers"])
def test_threads(monkeypatch, threads, symmetric, small_front):
    monkeypatch.setattr(solver, "_SMALL_FRONT", small_front)
    for name in ("_THREADED_FACTOR", "_THREADED_BLAS", "_THREADED_SOLVE"):
        monkeypatch.setattr(solver, name, 0)
    rng = np.random.default_rng(threads)
    cells, tree = random_tree(rng, 3, 200, 6, 2)
    local = rng.standard_normal((len(cells), 8, 8))
    local = local @ local.mT if symmetric else local
    with threadpool_limits(threads):
        assert len(solver._plan(tree, True).shares) > 1
        assert_solves(Factorization(tree, local, symmetric=symmetric), assembled(cells, local, 2), rng)


@pytest.mark.parametrize("size", [0, 1e-13])
def test_a_bad_pivot_is_put_off(size):
    rng = np.random.default_rng(0)
    cells, tree = random_tree(rng, 2, 150, 5, 1)
    local = rng.standard_normal((len(cells), 3, 3))
    leaf = np.flatnonzero((tree.front_heights == 0) & (tree.pivots > 0))[0]
    own = np.isin(cells, tree.order[tree.fronts.pivot_starts[leaf] : tree.fronts.pivot_starts[leaf + 1]])
    local[own[:, :, None] & own[:, None, :]] *= size
    factorization = Factorization(tree, local)
    assert factorization.tree.pivots[leaf] == 0
    assert_solves(factorization, assembled(cells, local, 1), rng, 1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_singular_matrix_is_called_that(symmetric, value):
    rng = np.random.default_rng(1)
    cells, tree = random_tree(rng, 2, 80, 4, 1)
    local = np.tile(np.eye(3) + 0.1, (len(cells), 1, 1))
    local[(cells == 7)[:, :, None] | (cells == 7)[:, None, :]] = value
    with pytest.raises(SingularError):
        Factorization(tree, local, symmetric=symmetric)


def test_metis_numbers_its_parts_along_the_tree():
    """Were it otherwise, the fill would be far above that of straight cuts."""
    straight, metis = (random_tree(np.random.default_rng(2), 2, 3000, 7, 1, flag)[1] for flag in (False, True))
    assert metis.flops.sum() < straight.flops.sum()
