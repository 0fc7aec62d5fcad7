import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import linalg

from xrom._backends import get_backend
from xrom._backends.stacks import ArrayStack, Inverses
from xrom._paper.bicgstab import bicgstab

from ..helpers import uniform


@given(seed=st.integers(0, 1000), n=st.integers(5, 60))
def test_matches_scipy(seed, n):
    rng = np.random.default_rng(seed)
    base = rng.standard_normal((n, n)) + 3 * np.sqrt(n) * np.eye(n)
    matrices = base + rng.uniform(0, 1, (5, 1, 1)) * rng.standard_normal((5, n, n))
    rhs = rng.standard_normal((5, n)) * np.logspace(-20, 20, 5)[:, None]
    inverse = np.linalg.inv(base)
    sizes = np.linalg.norm(rhs, axis=1)
    with np.errstate(all="ignore"):
        ours = bicgstab(
            get_backend(), matrices, rhs, Inverses(ArrayStack(np, np.tile(inverse.T, (5, 1, 1)))), 1e-10 * sizes
        )
    assert ours.converged.all()
    for i in range(5):
        steps = []
        theirs, _ = linalg.bicgstab(matrices[i], rhs[i] / sizes[i], rtol=1e-10, M=inverse, callback=steps.append)
        assert ours.x[i] / sizes[i] == pytest.approx(theirs, abs=1e-9)
        assert abs(ours.linear_iterations[i] - len(steps)) <= 1


def test_breakdown_and_convergence_are_judged_for_each_sample():
    rotation = [[0.0, 1], [-1, 0]]
    easy = [[2.0, 1], [0, 3]]
    matrices = np.array([rotation, easy, easy, np.full((2, 2), np.nan)])
    rhs = np.array([[1.0, 0], [3, 3], [0, 0], [1, 1]])
    with np.errstate(all="ignore"):
        found = bicgstab(
            get_backend(), matrices, rhs, Inverses(ArrayStack(np, np.tile(np.eye(2), (4, 1, 1)))), np.full(4, 1e-12)
        )
    assert found.converged.tolist() == [False, True, True, False]
    assert found.x[1:3] == pytest.approx(np.array([[1, 1], [0, 0]]))
    assert found.linear_iterations.max() <= 2


@pytest.mark.parametrize(
    ("preconditioner", "least", "most"),
    [
        ("stokes", 0.65 * 11.3, 1.35 * 11.3),
        ("navier-stokes", 0.65 * 11.5, 1.35 * 11.5),
        ("online-stokes", 1, 3.5),
        ("online-navier-stokes", 1, 3.5),
        ("blended", 3.5, 11.3),
    ],
)
def test_the_papers_counts(paper_rom, preconditioner, least, most):
    options = {"method": "picard", "linear_solver": "bicgstab", "preconditioner": preconditioner}
    flows = paper_rom.solve(uniform(paper_rom.problem, 40), **options)
    assert least <= np.median(flows.linear_iterations / flows.iterations) <= most
