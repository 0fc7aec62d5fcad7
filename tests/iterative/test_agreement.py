"""The iterative solver finds what the direct one does."""

import numpy as np
import pytest

import xrom
from tests.heat import cases as heat
from tests.helpers import ROOT
from tests.shapes import cases as shapes
from xrom._api.problem import unwrap_problem
from xrom._full_model.nonlinear import FullTask
from xrom._motion import elastic

from .cases import CASES, differences, sample, with_solver

EXPANSION = ROOT / "tests" / "data" / "cases" / "expansion.toml"


@pytest.mark.parametrize("name", CASES)
def test_both_solvers_give_one_flow(name):
    found, flow = differences(CASES[name])
    assert max(found.values()) < 1e-7
    assert 0 < flow.linear_iterations < 3000


@pytest.mark.parametrize("name", ["cube of tetrahedra", "resistance", "shape: everything", "reactor", "cold plate"])
def test_a_solve_and_its_adjoint_are_the_direct_ones(name):
    models = [unwrap_problem(with_solver(CASES[name], linear)) for linear in ("direct", "iterative")]
    point = models[0].case.parameters.center
    state = models[0].solve(FullTask(point)).state
    data = models[0].data(point)
    changes = np.random.default_rng(0).standard_normal((2, len(state)))
    residuals = np.array([data.residual(data.conformed(state + 1e-3 * change)) for change in changes])
    factors = [model.saddle_of(own := model.data(point)).newton(own, state).roughly(1e-8) for model in models]
    for adjoint in (False, True):
        theirs, ours = (data.equations.normalized(factor.solve(residuals, adjoint=adjoint)) for factor in factors)
        assert (data.layout.norms(ours - theirs) < 1e-3 * data.layout.norms(theirs)).all()


@pytest.mark.parametrize("name", ["shape: hill", "warm duct"])
def test_so_are_gradients_growth_rates_and_mesh_errors(name):
    problems = [with_solver(CASES[name], linear) for linear in ("direct", "iterative")]
    theirs, ours = (problem.solve(sample(problem)) for problem in problems)
    assert ours.ok and ours.growth_rate() == pytest.approx(theirs.growth_rate(), rel=1e-5)
    for output, gradient in theirs.output_gradients().items():
        assert ours.output_gradients()[output] == pytest.approx(gradient, abs=1e-5 * abs(gradient).max() + 1e-9)
    assert ours.mesh_error_estimates() == pytest.approx(theirs.mesh_error_estimates(), rel=0.3, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_sign_of_the_determinant(seed):
    """Between the onsets of the first rolls and the next, fluid at rest has one real eigenvalue that grows."""
    rayleigh = [1500, 1900, 1650, 2500][seed]
    model = unwrap_problem(with_solver(lambda: heat.layer(rayleigh, cells=(5 + seed, 6)), "iterative"))
    data = model.data(np.zeros(0))
    state = data.at_rest()
    data.layout.part(state, "temperature")[...] = 1 - model.case.mesh.nodes[:, 1]
    assert model.saddle.newton(data, state).determinant_sign() == (-1 if rayleigh > 1708 else 1)


@pytest.mark.parametrize(("spin", "status"), [(30, "ok"), (65, "ok"), (72, "unstable")])
def test_a_status_knows_the_onset_of_taylor_vortices(spin, status):
    assert with_solver(lambda: heat.couette(spin, (4, 5)), "iterative").solve().status == status


@pytest.mark.parametrize("method", ["picard", "newton"])
def test_the_plain_methods(method):
    problem = with_solver(CASES["cube of hexahedra"], "iterative")
    assert problem.solve((), 1e-10, method=method).velocity() == pytest.approx(problem.solve().velocity(), abs=1e-6)


@pytest.mark.parametrize("name", ["hill", "widening", "periodic"])
def test_a_large_mesh_moves_as_a_small_one_does(name, monkeypatch):
    point = np.array([[0.1, 0.15, -0.1]])
    theirs = unwrap_problem(shapes.problem(name)).nodes(point)
    monkeypatch.setattr(elastic, "_is_large", lambda *_: True)
    ours = unwrap_problem(shapes.problem(name)).nodes(point)
    assert 0 < abs(ours - theirs).max() < 1e-11


@pytest.mark.slow
def test_a_jet_leans_the_same_way():
    direct = xrom.load_case(EXPANSION)
    problem = xrom.load_case(EXPANSION)
    with unwrap_problem(problem).solving_iteratively():
        ours = problem.solve([110]).outputs()["v"]
    assert abs(ours) > 0.01 and ours == pytest.approx(direct.solve([110]).outputs()["v"], rel=1e-6)
