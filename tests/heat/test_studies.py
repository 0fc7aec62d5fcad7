"""All that is done with a flow, done with its fields too."""

import csv
import json

import meshio
import numpy as np
import pytest

import xrom
from xrom._cli.main import main

from ..explorer.conftest import serve  # noqa: F401
from ..explorer.test_server import ask, frame
from ..helpers import ROOT, uniform
from . import cases

POINT = [1.0, 5.0, 0.1]


def test_a_sweep_has_each_fields_estimate(plate, tmp_path):
    (tmp_path / "runs.csv").write_text("rate,q,a\n1,5,0.1\n")
    assert xrom.sweep(plate, tmp_path / "runs.csv", tmp_path / "results.csv").ok == 1
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert float(row["hottest"]) == pytest.approx(plate.problem.solve(POINT).outputs()["hottest"], abs=0.01)
    assert 0 < float(row["temperature_error_estimate"]) < plate.tolerance


def test_uq_has_the_fields_moments(plate):
    study = xrom.uq(plate, samples=256)
    fields = plate.evaluate(uniform(plate.problem, 4000)).field("temperature")
    rise = np.ptp(fields.mean(axis=0))
    assert study.field_means["temperature"] == pytest.approx(fields.mean(axis=0), abs=0.03 * rise)
    assert study.field_deviations["temperature"] == pytest.approx(fields.std(axis=0), abs=0.03 * rise)


def test_the_most_heat_that_keeps_the_base_cool(plate):
    best = xrom.optimize(plate, maximize="cooling", subject_to=["hottest <= 304"])
    truth = plate.problem.solve(best.parameters)
    assert best.ok and best.parameters["rate"] == pytest.approx(2)
    assert truth.outputs()["hottest"] == pytest.approx(304, abs=0.02)


def test_verify_judges_the_fields(plate):
    assert xrom.verify(plate, 6).passed


def test_the_explorer_shows_the_temperature(plate, serve):  # noqa: F811
    server = serve(plate)
    assert "temperature" in json.loads(ask(server, "model"))["fields"]
    _, places, shown = frame(server, values=POINT, field="temperature")
    inside = (abs(places - [1, 0.25]) < [0.99, 0.7]).all(axis=1)
    assert places[:, 1].min() == pytest.approx(-0.5, abs=1e-6)
    assert shown[inside] == pytest.approx(plate.evaluate(POINT).field_at("temperature", places[inside]), abs=1e-3)


@pytest.mark.parametrize("name", cases.MODELS)
def test_files_and_pictures(model_of, name, tmp_path):
    rom = model_of(name)
    flow = rom.evaluate(uniform(rom.problem, 1)[0])
    for suffix in ("vtu", "npz", "png"):
        flow.save(tmp_path / f"flow.{suffix}")
    grid = meshio.read(tmp_path / "flow.vtu")
    for field in rom.problem.field_names:
        assert np.ptp(grid.point_data[field]) == pytest.approx(np.ptp(flow.field(field)), rel=1e-6)
        assert np.load(tmp_path / "flow.npz")[field] == pytest.approx(flow.field(field))
    assert abs(grid.point_data["velocity"]).max(axis=0)[: flow.velocity().shape[1]] == pytest.approx(
        abs(flow.velocity()).max(axis=0), rel=1e-6
    )
    assert (tmp_path / "flow.png").read_bytes().startswith(b"\x89PNG")


def test_init_finds_the_solid(tmp_path):
    with pytest.raises(SystemExit) as stop:
        main(["init", str(ROOT / "examples" / "cold-plate" / "plate.msh"), "-o", str(tmp_path / "case.toml")])
    assert stop.value.code == 0 and "# [heat]" in (tmp_path / "case.toml").read_text()
    problem = xrom.load_case(tmp_path / "case.toml")
    flow = problem.solve(problem.bounds.mean(axis=1))
    assert flow.converged and not flow.velocity_at([20, -1]).any() and flow.velocity_at([20, 0.7])[0] > 0


def _true_errors(make, point, coarse, fine):
    flow = make(coarse).solve(point)
    truth = make(fine).solve(point).outputs()
    return {name: abs(value - truth[name]) for name, value in flow.outputs().items()}, flow.mesh_error_estimates()


@pytest.mark.parametrize(
    ("make", "point", "names"),
    [
        (lambda n: cases.heated_square(1e4, cells=8 * n), [], ["hot", "cold"]),
        (lambda n: cases.cold_plate(cells=(8 * n, 6 * n)), POINT, ["hottest", "t_out", "cooling"]),
        (lambda n: cases.rotating_lid((4 * n, 3 * n)), [2, 0.05], ["torque", "around"]),
    ],
    ids=["square", "plate", "lid"],
)
def test_the_meshs_error(make, point, names):
    errors, estimates = _true_errors(make, point, 1, 5)
    for name in names:
        assert 0.5 < estimates[name] / errors[name] < 5, name


def test_a_reduced_answer_has_the_meshs_error(plate):
    expected = plate.problem.solve(POINT).mesh_error_estimates()
    found = plate.evaluate(POINT).mesh_error_estimates()
    assert all(0.3 < found[name] / expected[name] < 5 for name in ("hottest", "cooling"))


def test_refining_a_heated_square():
    finer = xrom.refine(cases.heated_square(1e5, cells=5, grading=1), tol=1e-3)
    assert finer.solve().outputs()["hot"] == pytest.approx(4.52164, rel=1e-3)


@pytest.mark.thorough
def test_a_refined_case_keeps_its_solid(tmp_path):
    case = ROOT / "examples" / "cold-plate" / "case.toml"
    with pytest.raises(SystemExit) as stop:
        main(["refine", str(case), "-o", str(tmp_path / "finer.toml"), "--tol", "1e-4", "--max-cells", "2400"])
    point = [0.02, 5e4, 0.1, 293]
    coarse, fine = (xrom.load_case(file).solve(point).outputs() for file in (case, tmp_path / "finer.toml"))
    assert stop.value.code in (0, 1) and fine == pytest.approx(coarse, rel=2e-3)
