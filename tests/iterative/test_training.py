"""Training with the iterative solver, within a budget of memory, and with snapshots on disk."""

from functools import partial

import numpy as np
import pytest

import xrom
from tests.heat import cases as heat
from tests.shapes import cases as shapes
from xrom._api.problem import unwrap_problem
from xrom._errors import NoSpaceError
from xrom._motion import elastic
from xrom._numerics.direct.solver import Factorization
from xrom._runtime import spilling
from xrom._training import checkpoint, run

from .cases import with_solver

TOL = 3e-3


def hill():
    return shapes.problem("hill", cells=(6, 3), parameters={"nu": [0.1, 0.2], "a": [-0.1, 0.1], "b": 0.1})


def affine():
    return xrom.Problem(
        xrom.rectangle(cells=(4, 4)),
        parameters={"nu": [0.03, 0.3]},
        viscosity="nu",
        boundary={"top": {"velocity": ["4 * x * (1 - x)", 0]}, "all": "no-slip"},
        outputs={"drag": {"force": "top", "component": "x"}},
    )


def assert_is_right(rom, direct):
    mu = direct.bounds[:, 0] + np.random.default_rng(1).random((8, len(direct.bounds))) * np.ptp(direct.bounds, axis=1)
    flows = rom.evaluate(mu)
    truth = direct.solve(mu)
    assert flows.ok.all()
    errors = np.linalg.norm(flows.velocity() - truth.velocity(), axis=(1, 2))
    assert (errors < TOL * np.linalg.norm(truth.velocity(), axis=(1, 2))).all()
    for name, values in truth.outputs().items():
        assert abs(flows.outputs()[name] - values).max() < 2 * TOL * abs(values).max()
    assert np.isfinite(list(flows.mesh_error_estimates().values())).all()


PLATE = partial(heat.cold_plate, cells=(6, 3), parameters={"rate": [0.5, 2], "q": 3, "a": 0.1})


@pytest.mark.parametrize("build", [hill, *(pytest.param(one, marks=pytest.mark.slow) for one in (affine, PLATE))])
def test_only_the_corners_are_ever_factorised(build, tmp_path, monkeypatch):
    monkeypatch.setattr(elastic, "_is_large", lambda *_: True)
    problem = with_solver(build, "iterative")
    factorize = Factorization.__init__
    widths = set()

    def spying(self, tree, local, **options):
        widths.add(local.shape[1] // tree.width)
        factorize(self, tree, local, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Factorization, "__init__", spying)
        patch.setattr(spilling, "is_spilled", lambda size, memory: size > 0)
        xrom.train(problem, tol=TOL).save(tmp_path / "model.xrom")
    assert widths == {2 ** problem.nodes.shape[1]}
    rom = xrom.load(tmp_path / "model.xrom")
    assert rom.problem.linear_solver == "iterative" and rom.info()["stability"]["largest_growth_rate"] < 0
    assert_is_right(rom, build())


def test_training_changes_over_if_only_that_fits_its_budget(monkeypatch):
    problem = affine()
    model = unwrap_problem(problem)
    monkeypatch.setattr(run, "kept_bytes", lambda model: 0 if model.is_iterative else 1e10)
    with pytest.warns(xrom.XromWarning, match="Training would not fit in 2 GB with the direct solver"):
        assert xrom.train(problem, tol=0.03, max_memory=2, preset="paper", n_trial=10).info()["snapshots"] > 0
    assert not model.is_iterative and not model.saddle.is_iterative


@pytest.mark.parametrize("build", [hill, affine])
def test_a_large_training_keeps_each_snapshot_as_it_comes(build, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_LARGE", 0)
    monkeypatch.setattr("xrom._training.affine.search.thread_count", lambda: 1)
    write = checkpoint.Checkpoint.write
    counts = []

    def interrupting(self, state):
        write(self, state)
        counts.append(len(state.parameters))
        if counts.count(3) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "write", interrupting)
    path = tmp_path / "saved"
    with pytest.raises(KeyboardInterrupt):
        xrom.train(build(), tol=TOL / 3, checkpoint=path)
    assert {1, 2, 3} <= set(counts) and len(checkpoint.read_state(path).parameters) == 3
    assert_is_right(xrom.train(build(), tol=TOL / 3, checkpoint=path, resume=True), build())


def test_a_large_array_is_a_file_and_a_full_disk_is_named(monkeypatch):
    small, large = (spilling.spillable((rows, 2**20), memory=1e8) for rows in (1, 5))
    assert small.base is None and isinstance(large.base, np.memmap)
    large[...] = 2
    assert spilling.joined([large, large[:1]], 1e8).sum() == 12 * 2**20
    monkeypatch.setattr(spilling.shutil, "disk_usage", lambda folder: type("Usage", (), {"free": 0}))
    with pytest.raises(NoSpaceError, match=r"0\.042 GB on disk.*TMPDIR"):
        spilling.spillable((5, 2**20), memory=1e8)
