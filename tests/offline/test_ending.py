"""Training ends, and says once why it did."""

from types import SimpleNamespace

import pytest

import xrom
from xrom._offline import clock, search
from xrom._offline.trials import TrialModel


@pytest.fixture
def work(monkeypatch):
    """A clock that counts work: a second for a full solve, and a fiftieth for a trial or an estimate."""
    meter = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: meter.seconds))

    def charge(owner, name, price):
        function = getattr(owner, name)

        def charged(*arguments, **options):
            meter.seconds += price(*arguments)
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, charged)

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
        return errors._replace(pressure=errors.pressure * 0 + 0.02)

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
