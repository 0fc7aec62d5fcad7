"""Training ends, and says once why it did."""

from types import SimpleNamespace

import numpy as np
import pytest

import xrom
from xrom._cli.main import main
from xrom._online.cubature.equations import CubatureEquations
from xrom._training import clock, ending
from xrom._training.affine import search
from xrom._training.affine.trials import TrialModel
from xrom._training.clock import PATCHES, SEARCH, Clock
from xrom._training.cubature import snapshots, training
from xrom._training.cubature.draft import Draft

from ..helpers import mixed
from .test_further import hill


@pytest.fixture
def work(monkeypatch):
    """A clock that counts work: a second for a full solve or a cubature's matrix, and less for a trial."""
    meter = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: meter.seconds))

    def charge(owner, name, price):
        function = getattr(owner, name)

        def charged(*arguments, **options):
            meter.seconds += price(*arguments)
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, charged)

    charge(CubatureEquations, "_newton_matrix", lambda *_: 1)
    charge(Draft, "examples", lambda _, inputs, x: len(x) / 100)
    charge(search, "timed_solve", lambda *_: 1)
    charge(TrialModel, "solve", lambda _, values, *__: len(values) / 50)
    charge(search.Search, "estimate", lambda _, values, *__: len(values) / 50)
    return meter


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper"}, {"preset": "paper", "nonlinear_snapshots": "mixed"}], ids=str
)
@pytest.mark.parametrize("budget", [10, 30])
@pytest.mark.thorough
def test_the_time_budget_bounds_every_stage(cavity, work, budget, options):
    with pytest.warns(xrom.XromWarning, match="time budget.*more time") as caught:
        rom = xrom.train(cavity, max_time=budget, **options)
    assert len(caught) == 1 and 0.5 * budget < work.seconds < 1.2 * budget
    assert rom.solve([0.5] * 4).converged


@pytest.mark.slow
def test_an_error_that_stops_falling_ends_training(monkeypatch):
    estimate = search.Search.estimate

    def never_better(*arguments, **options):
        errors = estimate(*arguments, **options)
        return errors._replace(fields=errors.fields * [1, 0] + [0, 0.02])

    monkeypatch.setattr(search.Search, "estimate", never_better)
    with pytest.warns(xrom.XromWarning, match="stopped falling.*pressure is hardest.*Try a looser") as caught:
        rom = xrom.train(xrom.cavity(12, 2))
    assert len(caught) == 1 and rom.n_snapshots <= 60 and not rom.info()["validation"]["passed"]


@pytest.mark.slow
def test_a_tolerance_that_cannot_be_met_gives_one_message():
    """One DEIM point is too few, however many snapshots there are."""
    with pytest.warns(xrom.XromWarning, match="misses its tolerance") as caught:
        xrom.train(xrom.cavity(4, 2), tol=1e-9, n_deim=1)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*time budget")
@pytest.mark.parametrize("budget", [6, 20])
def test_the_time_budget_holds_after_resuming_a_cubature_training(work, budget, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "Draft", interrupt)
        xrom.train(hill(), checkpoint=tmp_path / "checkpoint")
    rom = xrom.train(hill(), checkpoint=tmp_path / "checkpoint", resume=True, max_time=budget)
    assert 0.5 * budget < work.seconds < 1.2 * budget
    assert rom.solve([0.1, 0.1]).ok


def test_a_validation_that_is_cut_short_is_not_called_a_miss(monkeypatch, tmp_path, capsys):
    batches = clock.Clock.batches

    def few(self, count, stage, least=4):
        return [slice(8)] if stage == clock.VALIDATION else batches(self, count, stage, least)

    monkeypatch.setattr(clock.Clock, "batches", few)
    with pytest.raises(SystemExit, match="1"):
        main(["train", "cavity", "--n", "4", "--blocks", "1", "-o", str(tmp_path / "model.xrom"), "-q"])
    said = capsys.readouterr()
    assert "Validation was cut short" in said.err and "misses" not in said.err
    assert "NOT confirmed" in said.out and "NOT met" not in said.out


def test_a_model_that_misses_its_tolerance_and_is_slow_says_both(monkeypatch):
    monkeypatch.setattr(snapshots, "timed_solve", lambda model, task: (model.solve(task), 1e-9))
    with pytest.warns(xrom.XromWarning, match="misses its tolerance.*no faster than the full solver"):
        xrom.train(hill(), max_snapshots=2)


def test_the_speed_up_is_of_checked_answers(monkeypatch):
    """With no mesh-free estimate, the check is most of an answer's cost."""
    found = []
    monkeypatch.setattr(training, "fit_regression", lambda *_: ())
    monkeypatch.setattr("xrom._training.train.conclude", lambda *given: found.append(given) or ending.conclude(*given))
    rom = xrom.train(hill(), tol=1e-2)
    run, built, _ = found[0]
    assert rom.info()["speedup"] == np.median(run.state.full_seconds) / built.validation.checked_seconds


def throat(**outputs):
    """A channel whose kinetic energy spans nine decades."""
    return xrom.Problem(
        xrom.rectangle((0, 4), (0, 1), (10, 2)),
        parameters={"gap": [0.04, 1], "dp": [0.01, 1]},
        viscosity=0.1,
        boundary={"left": {"pressure": "dp"}, "right": "outflow", "all": "no-slip"},
        shape={"all": {"move": [0, "-y * (1 - gap) * exp(-2 * (x - 2)^2)"]}},
        outputs={"energy": {"integral": "kinetic-energy"}, "inflow": {"flux": "left"}, "signed": "dp - 0.5"} | outputs,
    )


@pytest.mark.thorough
def test_an_output_that_spans_decades_is_pointed_out_and_its_logarithm_mends_it():
    with pytest.warns(xrom.XromWarning, match=r'energy spans 9 decades.*less accurate.*"log\(energy\)"'):
        plain = xrom.train(throat(), tol=3e-3)
    assert {name: span["sign"] for name, span in plain.info()["wide_outputs"].items()} == {"energy": 1, "inflow": -1}
    mended = xrom.train(throat(level="log(energy)"))
    mu = mixed(plain.problem, 30)
    assert list(mended.info()["wide_outputs"]) == ["inflow"]
    exact = plain.problem.solve(mu).outputs()["energy"]
    assert mended.evaluate(mu).outputs()["energy"] == pytest.approx(exact, rel=1e-2)


def test_a_slow_set_up_leaves_the_search_its_share_of_the_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("xrom._training.clock.time", SimpleNamespace(monotonic=lambda: now[0]))
    clock = Clock(10)
    now[0] = 6.0
    clock.end_set_up()
    assert clock.left(SEARCH) == 2
    assert clock.left(PATCHES) == 4
