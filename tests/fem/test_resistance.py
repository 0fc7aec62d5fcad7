"""Openings with a resistance, against networks of resistances."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import xrom
from xrom._api.problem import unwrap_problem
from xrom._full_model.nonlinear import FullTask

from ..helpers import assert_trustworthy, mixed, true_errors
from .test_porous import WATER, assert_gradients_match_differences

LENGTH, WIDTH = 0.02, 1e-3
OWN = {False: 12 * 1e-3 * LENGTH / WIDTH**3, True: 8 * 1e-3 * LENGTH / (np.pi * WIDTH**4)}  # a slit's, and a pipe's


@pytest.mark.parametrize("axisymmetric", [False, True])
@pytest.mark.parametrize(
    ("ratio", "method"), [(0, "auto"), (1e-3, "auto"), (1, "picard"), (1e3, "auto"), (1e7, "auto")]
)
def test_resistances_in_series_add(axisymmetric, ratio, method):
    own = OWN[axisymmetric]
    boundary = {
        "left": {"pressure": 101325 + 0.5, "resistance": 2 * ratio * own},
        "right": {"pressure": 101325, "resistance": ratio * own},
        "all": "no-slip",
    }
    outputs = {"q": {"flux": "right"}, "p_out": {"pressure": "right"}}
    mesh = xrom.rectangle((0, LENGTH), (0, WIDTH), (10, 2))
    flow = xrom.Problem(mesh, boundary=boundary, outputs=outputs, axisymmetric=axisymmetric, **WATER).solve(
        method=method
    )
    q = 0.5 / (own + 3 * ratio * own)
    assert flow.ok and flow.outputs()["q"] == pytest.approx(q, rel=1e-6)
    assert flow.outputs()["p_out"] - 101325 == pytest.approx(ratio * own * q, abs=1e-7)


def fork(inlet, outlets, cells=(12, 3), length=4, **more):
    """A channel that a plate splits in two, from a quarter of its length on. Each half has its own outlet."""
    mesh = xrom.rectangle((0, length), (0, 2), (cells[0], 2 * cells[1]))
    cell, side = np.divmod(np.arange(4 * len(mesh.cells)), 4)
    x, y = mesh.nodes[mesh.cells[cell, 4 + side]].T
    ends = np.isclose(x, length)
    plate = np.isclose(y, 1) & (x > length / 4) & (mesh.nodes[mesh.cells[cell, -1], 1] < 1)
    groups = {"plate": plate, "lower": ends & (y < 1), "upper": ends & (y > 1), "left": np.isclose(x, 0)}
    mesh = replace(mesh, boundaries={name: np.flatnonzero(sides) for name, sides in groups.items()})
    boundary = {"left": inlet, "lower": outlets[0], "upper": outlets[1], "plate": "no-slip", "all": "no-slip"}
    outputs = {"q_lower": {"flux": "lower"}, "q_upper": {"flux": "upper"}, "p_in": {"pressure": "left"}}
    return xrom.Problem(mesh, boundary=boundary, outputs=outputs, **more)


def test_a_fork_shares_its_flow_as_a_network_does():
    """In creeping flow the fork is a linear network. Solves with plain openings give its matrix of conductances."""
    creeping = {"viscosity": 1, "fluid": {"density": 1e-9}}

    def fluxes(inlet, outlets):
        outputs = fork(inlet, outlets, **creeping).solve(tol=1e-11).outputs()
        return np.array([outputs["q_lower"], outputs["q_upper"]])

    conductances = np.column_stack([fluxes({"pressure": 2}, [{"pressure": 2 - p} for p in unit]) for unit in np.eye(2)])
    resistances = np.array([30.0, 200.0])
    beyond = np.array([0.0, 0.5])
    exact = np.linalg.solve(np.linalg.inv(conductances) + np.diag(resistances), 2 - beyond)
    outlets = [{"pressure": p, "resistance": r} for p, r in zip(beyond, resistances, strict=True)]
    assert fluxes({"pressure": 2}, outlets) == pytest.approx(exact, rel=1e-4)


def test_long_branches_are_resistances_in_parallel():
    branch = 12 * 150  # Poiseuille's, for each half
    outlets = [{"resistance": 1000}, {"resistance": 5000}]
    outputs = fork({"flow_rate": 0.01}, outlets, (80, 2), length=200, viscosity=1).solve().outputs()
    assert outputs["q_lower"] + outputs["q_upper"] == pytest.approx(0.01, rel=1e-7)
    assert outputs["q_lower"] / outputs["q_upper"] == pytest.approx((branch + 5000) / (branch + 1000), rel=2e-3)


def loaded_fork(**changes):
    arguments = {"parameters": {"nu": [0.1, 0.3], "R1": [0.5, 50], "R2": [1, 10]}, "viscosity": "nu"} | changes
    return fork(
        {"flow_rate": 1},
        [{"pressure": 0, "resistance": "R1"}, {"pressure": 1, "resistance": "R2"}],
        (8, 2),
        **arguments,
    )


def test_the_factorisation_and_its_transpose_have_the_resistances():
    model = unwrap_problem(loaded_fork())
    point = np.array([0.1, 40, 3])
    data = model.data(point)
    state = model.solve(FullTask(point)).state
    factor = model.saddle.newton(data, state)
    change, other = (
        data.conformed(row) - data.at_rest() for row in np.random.default_rng(0).normal(size=(2, len(state)))
    )
    residual = (data.residual(state + change) - data.residual(state - change)) / 2
    assert linalg.norm(factor.solve(residual) - change) < 1e-3 * linalg.norm(change)
    assert other @ factor.solve(residual) == pytest.approx(residual @ factor.solve(other, adjoint=True), rel=1e-5)


def test_the_quick_estimate_knows_the_openings_share_of_the_residual(trained_once):
    """From the cells' features alone, it was up to ten times too large."""
    rom = trained_once("fork", lambda: xrom.train(loaded_fork()))
    mu = mixed(rom.problem, 60)
    flows = rom.evaluate(mu)
    errors = true_errors(flows, rom.problem.solve(mu, 1e-10))
    for ratios in (flows.error_estimate() / errors["velocity"], flows.pressure_error_estimate() / errors["pressure"]):
        assert ratios.min() > 0.5 and ratios.max() < 2.5


@pytest.mark.parametrize(
    "shape", [{}, pytest.param({"all": {"move": [0, "nu * x * y / 4"]}}, marks=pytest.mark.thorough)]
)
def test_a_reduced_model_is_trustworthy_and_is_kept_whole(tmp_path, shape):
    xrom.train(loaded_fork(shape=shape)).save(tmp_path / "fork.xrom")
    rom = xrom.load(tmp_path / "fork.xrom")
    assert rom.info()["mesh_free_estimate"]
    assert_trustworthy(rom, mixed(rom.problem, 40))
    for solver in (rom, rom.problem):
        assert_gradients_match_differences(solver, np.array([0.2, 10, 4]))
    with pytest.raises(xrom.XromError, match="resistance must be zero or positive"):
        rom.solve([0.2, -1, 4], extrapolate=True)


@pytest.mark.parametrize(
    ("outlet", "message"),
    [
        (
            {"pressure": 0, "resistance": -1},
            r"\[boundary\] lower: A resistance must be zero or positive, but is negative",
        ),
        ({"pressure": 0, "resistance": "1 + y"}, "A resistance that varies with x or y"),
        ({"flow_rate": 1, "resistance": 1}, "goes only with a pressure"),
        ({"pressure": 0, "resistence": 1}, "resistence.*'resistance'"),
        ("resistance", r"write \{ pressure = p, resistance = R \}"),
    ],
)
def test_bad_entries_are_refused_by_name(outlet, message):
    with pytest.raises(xrom.XromError, match=message):
        fork({"flow_rate": 1}, [outlet, "outflow"], viscosity=1)
