import dataclasses
import gc
import weakref

import numpy as np
import pytest
from scipy import linalg

import xrom
from xrom._api.model import unwrap_model
from xrom._api.problem import unwrap_problem
from xrom._fem.assembly import each_component
from xrom._full_model.nonlinear import FullTask
from xrom._reduced.affine.unsampled import WholeConvection
from xrom._training.affine.trials import TrialModel
from xrom._training.bases import extend, initial_bases
from xrom._training.galerkin import TensorConvection

from ..helpers import uniform


@pytest.mark.parametrize("name", ["rom", "channel_rom", "paper_rom"])
def test_orthonormal_divergence_free_and_paired(request, name):
    rom = request.getfixturevalue(name)
    equations = unwrap_model(rom).full.equations
    bases = unwrap_model(rom).trained.bases
    modes = bases.velocity[-rom.info()["velocity_modes"] :]
    both = np.vstack([modes, bases.supremizers])
    assert abs(each_component(equations.space.laplacian, both) @ both.T - np.eye(len(both))).max() < 1e-10
    assert abs(modes @ equations.gradient).max() < 1e-12
    assert abs(bases.supremizers @ equations.gradient @ bases.pressure.T - np.eye(len(bases.pressure))).max() < 1e-10
    truth = rom.problem.solve(bases.parameters[-1]).velocity().T.ravel()
    assert bases.snapshots[-1] @ bases.velocity == pytest.approx(truth, abs=1e-6)


def test_supremizers_keep_the_inf_sup_constant(rom):
    equations = unwrap_model(rom).full.equations
    free = equations.free
    stiffness = np.kron(np.eye(2), equations.space.laplacian.toarray())[free][:, free]
    divergence = equations.divergence.toarray()[:, free]
    mass = linalg.block_diag(*equations.cell_pressure_mass)
    spectrum = linalg.eigvalsh(divergence @ np.linalg.solve(stiffness, divergence.T), mass)
    assert np.sqrt(spectrum[1]) <= rom.info()["inf_sup"] * (1 + 1e-9) < 1  # The first is the constant pressure.


def test_repeated_snapshots_give_a_smaller_basis(cavity):
    model = unwrap_problem(cavity)
    mu = uniform(cavity, 2)[[0, 1, 0, 1]]
    flows = [model.solve(FullTask(point, 1e-10)) for point in mu]
    states = np.array([flow.state for flow in flows])
    bases = extend(model, initial_bases(model), mu, states)
    bases = extend(model, bases, mu, states)
    assert (len(bases.velocity), len(bases.pressure)) == (1 + 2, 2)
    assert bases.snapshots[-4:] @ bases.velocity == pytest.approx(model.case.layout.velocity(states), abs=1e-9)


def test_a_nearly_dependent_snapshot_stays_divergence_free(cavity):
    mu = np.array([[0.3] * 4, [0.3, 0.3, 0.3, 0.3 + 1e-7]])
    flows = [unwrap_problem(cavity).solve(FullTask(point, 1e-12)) for point in mu]
    bases = extend(
        unwrap_problem(cavity), initial_bases(unwrap_problem(cavity)), mu, np.array([flow.state for flow in flows])
    )
    assert len(bases.velocity) == 3
    assert abs(bases.velocity[1:] @ unwrap_problem(cavity).equations.gradient).max() < 1e-12


def test_the_convection_tensor_equals_assembly_on_the_mesh(channel_rom):
    model = unwrap_model(channel_rom).full
    bases = unwrap_model(channel_rom).trained.bases
    smaller = TensorConvection(model, dataclasses.replace(bases, velocity=bases.velocity[:-3]))
    assert TensorConvection(model, bases, smaller).whole == pytest.approx(
        TensorConvection(model, bases).whole, abs=1e-13
    )
    tensor = TensorConvection(model, bases, smaller)
    mesh = WholeConvection(model, bases, "velocity")
    c = np.random.default_rng(0).standard_normal((3, len(bases.velocity)))
    assert tensor.apply(c) == pytest.approx(mesh.apply(c), abs=1e-13)
    for newton in (False, True):
        assert tensor.linearize(c, newton) == pytest.approx(mesh.linearize(c, newton), abs=1e-13)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"preset": "paper", "n_trial": 50}, {"tol": 1e-2}])
def test_each_rounds_bases_are_freed_without_the_cycle_collector(monkeypatch, options):
    """It may not run for dozens of rounds, and each round's bases are as large as the model."""
    made = weakref.WeakSet()
    alive = []
    start = TrialModel.__init__

    def counted(self, *arguments):
        start(self, *arguments)
        made.add(self)
        alive.append(len(made))

    monkeypatch.setattr(TrialModel, "__init__", counted)
    gc.disable()
    try:
        xrom.train(xrom.cavity(8, 2), **options)
    finally:
        gc.enable()
    assert len(alive) > 8 and max(alive) == 2
