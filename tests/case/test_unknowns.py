"""No code relies on the order of a case's unknowns."""

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._case import case
from xrom._case.unknowns import Layout, flow_unknowns

from ..fem.test_porous import assert_gradients_match_differences, filter_in_a_channel
from ..helpers import assert_ok_is_right, channel, mixed, true_errors

PROBLEMS = {
    "affine": lambda: channel((4, 2)),
    "enclosed": lambda: xrom.cavity(8, 1),
    "cubature": lambda: filter_in_a_channel(viscosity="0.1 * (1 + shear_rate^2)^-0.1"),
}


def put_the_pressure_first(monkeypatch):
    monkeypatch.setattr(case, "flow_unknowns", lambda *sizes: flow_unknowns(*sizes)[::-1])


def test_a_layout_finds_its_parts():
    layout = Layout({"b": 2, "a": 0, "c": 3})
    vectors = layout.joined({"c": np.ones((4, 3))})
    layout.part(vectors, "b")[...] = 7
    assert vectors.tolist() == [[7, 7, 1, 1, 1]] * 4
    table = layout.table({"a": 1.0, "c": 2.0, "b": 3.0})
    assert layout.column(table, "c") == 2 and layout.repeated(table).tolist() == [3, 3, 2, 2, 2]


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_full_model_gives_the_same_with_the_pressure_first(monkeypatch, kind):
    def results():
        problem = PROBLEMS[kind]()
        flow = problem.solve(problem.bounds @ [0.8, 0.2], 1e-11)
        assert flow.ok
        rough = problem.solve(flow.parameters, 1e-3, method="picard")
        found = [flow.velocity(), flow.pressure(), flow.growth_rate(), *flow.output_gradients().values()]
        return unwrap_problem(problem).case.layout.names, [
            *found,
            rough.error_estimate(),
            rough.pressure_error_estimate(),
        ]

    names, usual = results()
    put_the_pressure_first(monkeypatch)
    other_names, found = results()
    assert other_names == names[::-1]
    for ours, expected in zip(found, usual, strict=True):
        assert ours == pytest.approx(expected, abs=1e-5 * np.max(abs(expected)))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", PROBLEMS)
def test_so_does_a_reduced_model(monkeypatch, tmp_path, kind):
    usual = xrom.train(PROBLEMS[kind]())
    put_the_pressure_first(monkeypatch)
    xrom.train(PROBLEMS[kind]()).save(tmp_path / "model.xrom")
    rom = xrom.load(tmp_path / "model.xrom")
    assert rom.info().get("patches") or rom.info()["mesh_free_estimate"]
    mu = mixed(rom.problem, 40)
    flows = rom.evaluate(mu)
    assert_ok_is_right(flows, true_errors(flows, rom.problem.solve(mu, 1e-10)), rom.tolerance)
    for estimate in (xrom.Solution.error_estimate, xrom.Solution.pressure_error_estimate):
        assert np.median(estimate(flows) / estimate(usual.evaluate(mu))) == pytest.approx(1, rel=0.5)
    assert_gradients_match_differences(rom, rom.problem.bounds @ [0.3, 0.7], tol=1e-3)
    checked = xrom.verify(rom, 8)
    assert np.median(checked.estimates / checked.errors["velocity"]) == pytest.approx(1, rel=0.9)
