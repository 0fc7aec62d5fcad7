"""What a user is given is what they asked for, is current, and is theirs to change."""

import numpy as np
import pytest

import xrom
from xrom._cli.main import main

from ..helpers import hard_samples, relative_error, uniform


@pytest.mark.parametrize("kind", ["rom", "shape_rom"])
def test_verify_measures_the_answers_of_evaluate(kind, request):
    rom = request.getfixturevalue(kind)
    mu = uniform(rom.problem, 4)
    result = xrom.verify(rom, mu)
    truth = rom.problem.solve(mu)
    assert result.errors["velocity"] == pytest.approx(relative_error(rom.evaluate(mu), truth), rel=1e-4)
    assert result.errors["velocity"] != pytest.approx(relative_error(rom.solve(mu), truth), rel=1e-4)
    assert result.estimates == pytest.approx(rom.evaluate(mu).error_estimate())


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_sample_that_fell_back_has_no_coefficients(paper_rom):
    mu = hard_samples(4, 6)
    flows = paper_rom.solve(mu, fallback=True)
    replaced = flows.used_full_model
    assert replaced.any() and not replaced.all()
    assert np.isnan(flows.coefficients[replaced]).all() and np.isnan(flows[int(replaced.argmax())].coefficients).all()
    assert np.array_equal(flows.coefficients[~replaced], paper_rom.solve(mu).coefficients[~replaced])


@pytest.mark.parametrize("route", ["evaluate", "solve", "full"])
def test_changing_any_result_leaves_the_solution_as_it_was(rom, route):
    flows = (rom.problem.solve if route == "full" else getattr(rom, route))(uniform(rom.problem, 2))

    names = ["parameters", "converged", "status", "ok", "iterations", "linear_iterations", "used_full_model"]
    names += ["coefficients"] if route != "full" else []
    methods = ["velocity", "pressure", "error_estimate", "pressure_error_estimate"]

    def results():
        named = [*flows.outputs().values(), *flows.output_error_estimates().values()]
        return [*(getattr(flows, name) for name in names), *(getattr(flows, name)() for name in methods), *named]

    before = [np.copy(result) for result in results()]
    for result in results():
        result[...] = ~result if result.dtype == bool else 7
    for old, new in zip(before, results(), strict=True):
        assert np.array_equal(old, new)


def test_a_preconditioner_for_a_direct_solve_is_pointed_out(rom):
    with pytest.warns(xrom.XromWarning, match='uses no preconditioner. Give linear_solver="bicgstab"'):
        assert rom.solve([0.5] * 4, preconditioner="blended").converged


@pytest.mark.parametrize("suffix", ["fmu", "FMU", "c", "py", "html", "pdf", "vtk", "jpg"])
def test_results_are_not_written_under_another_format_s_name(rom_file, suffix, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", str(rom_file), "--at", "0.3,0.7,0.5,0.4", "-o", str(tmp_path / f"a.{suffix}")])
    assert f"The results are CSV, not .{suffix}" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.txt", "a.dat", "a.out", "results", "run.2"])
def test_any_name_for_text_will_do(rom, name, tmp_path):
    assert xrom.sweep(rom, [0.5] * 4, tmp_path / name).ok == 1
