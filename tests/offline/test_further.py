"""Training further never gives a worse model than the one it began with."""

import pytest

import xrom
from xrom._cli.main import main
from xrom._training.cubature.snapshots import Collector

from ..helpers import channel, mixed, relative_error


def hill():
    return xrom.Problem(
        xrom.rectangle((0, 3), (0, 1), (8, 3)),
        parameters={"a": [0, 0.3], "nu": [0.05, 0.2]},
        viscosity="nu",
        boundary={"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
        shape={"bottom": {"move": [0, "a * sin(pi * x / 3)^2"]}},
        outputs={"dp": {"pressure": "left"}},
    )


@pytest.fixture(params=["affine", "cubature"])
def earlier(request, trained_once):
    problem = hill if request.param == "cubature" else lambda: channel((4, 2))
    return trained_once(f"earlier-{request.param}", lambda: xrom.train(problem(), tol=3e-3))


def worst_error(rom):
    mu = mixed(rom.problem, 24)
    return relative_error(rom.evaluate(mu), rom.problem.solve(mu)).max()


@pytest.mark.filterwarnings("ignore::xrom.XromWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-5, "max_time": 1e-3},
        {"tol": 1e-5, "max_snapshots": 3},
        {"tol": 1e-5, "max_memory": 1e-3},
        pytest.param({"tol": 1e-5, "max_time": 0.5}, marks=pytest.mark.thorough),
        pytest.param({"tol": 0.1}, marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_no_budget_or_option_makes_it_worse(earlier, options):
    later = xrom.train(earlier, **options)
    assert later.n_snapshots >= earlier.n_snapshots
    assert worst_error(later) <= 1.2 * worst_error(earlier)


def test_a_worse_model_is_not_handed_over():
    earlier = xrom.train(channel((4, 2)), tol=1e-2)
    with pytest.warns(xrom.XromWarning, match="no better model.*unchanged"):
        later = xrom.train(earlier, n_deim=1, strategy="random", n_trial=5)
    assert later.info() == earlier.info()


def test_the_command_keeps_the_model_and_says_that_it_missed(earlier, tmp_path, capsys):
    earlier.save(file := tmp_path / "model.xrom")
    with pytest.raises(SystemExit, match="1"):
        main(["train", str(file), "-o", str(file), "--tol", "1e-5", "--max-time", "0.001", "-q"])
    assert "time budget" in capsys.readouterr().err
    assert xrom.load(file).n_snapshots >= earlier.n_snapshots
    assert worst_error(xrom.load(file)) <= 1.2 * worst_error(earlier)


def test_nor_does_an_interruption_that_is_resumed_with_too_little_time(trained_once, tmp_path, monkeypatch):
    earlier = trained_once("earlier-cubature", lambda: xrom.train(hill(), tol=3e-3))
    add = Collector._add

    def interrupted(self, values, **options):
        if len(self.state.parameters):
            raise KeyboardInterrupt
        add(self, values, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Collector, "_add", interrupted)
        xrom.train(earlier, tol=1e-4, checkpoint=tmp_path / "checkpoint")
    with pytest.warns(xrom.XromWarning, match="no better model: the time budget"):
        later = xrom.train(earlier, tol=1e-4, checkpoint=tmp_path / "checkpoint", resume=True, max_time=1e-3)
    assert later.info() == earlier.info()
