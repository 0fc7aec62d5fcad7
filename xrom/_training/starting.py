"""The first state of a training of each kind, and its trainer."""

from typing import Any, NamedTuple

import numpy as np

from .._checks.output_sizes import output_sizes
from .._full_model.nonaffine import NonAffineModel
from .._full_model.scales import Scales
from .._options import SolveOptions
from .._records.arrays import Bases
from .._reduced.reduced import Reduced
from .._types import Array
from .affine.search import Search
from .affine.training import AffineTrainer
from .bases import initial_bases
from .checkpoint import Snapshots, SnapshotState, State
from .cubature.neighbours import neighbouring
from .cubature.snapshots import Collector, snapshot_of
from .cubature.training import CubatureTrainer
from .cycles import Trainer
from .run import Resources

_THINNING_TIGHTNESS = 0.6  # A viscosity that depends on the shear rate feels the modes' gradients, and needs more.
_INHERITED_TOL = 1e-11  # The differences of so close a snapshot's neighbours must not be lost in it.


class Start(NamedTuple):
    """What a training of either kind begins from."""

    progress: dict[str, Any]  # the fields of `Progress`
    earlier: Reduced | None  # a model to train further, on NumPy
    center: Array
    resume: bool


def _has_reusable_bases(earlier: Reduced, initial: Bases) -> bool:
    """Return whether training can go on from an earlier model's bases.

    Format 2's may hold the ambient pressure. In a long channel, format 1's lifts may not be divergence-free.
    """
    lifts = initial.velocity
    gaps = np.linalg.norm(earlier.trained.bases.velocity[: len(lifts)] - lifts, axis=1)
    return earlier.case is earlier.full.case and bool((gaps <= 1e-6 * np.linalg.norm(lifts, axis=1)).all())


def start_affine(resources: Resources, start: Start) -> Trainer:
    """Return the trainer of an affine case, at the start of its training or at its checkpoint."""
    model = resources.model
    earlier = start.earlier
    progress = start.progress
    bases = initial_bases(model)
    if earlier is not None and _has_reusable_bases(earlier, bases):
        bases = earlier.trained.bases
        progress = progress | {"output_sizes": output_sizes(earlier, Scales(model, resources.options.tol))}
    fresh = State(
        **progress,
        bases=bases,
        errors=np.zeros(0),
        passed=np.zeros((0, 0)),
        full_trials=np.zeros((0, model.equations.free.sum())),
    )
    trials = resources.sampler.trials(resources.options.n_trial, fresh.draws)
    search = Search(resources, resources.checkpoint.resume(fresh) if start.resume else fresh)
    if search.state is fresh:
        search.queue(start.center[None])
        search.queue(resources.sampler.required_samples())
        if resources.options.strategy != "adaptive":
            search.queue(trials)
    return AffineTrainer(search, trials)


def _inherited(model: NonAffineModel, earlier: Reduced, scales: Scales) -> list[Snapshots]:
    """Return an earlier model's snapshots, as that model has them. Its bases keep only a part of their span."""
    request = earlier.request(SolveOptions(tol=_INHERITED_TOL), estimate=False)
    snapshots = []
    for point in earlier.trained.bases.parameters:
        values = np.vstack([point, neighbouring(model.case.parameters, point[None])[0]])
        flows = earlier.solve(values, request)
        if flows.converged[0]:
            states = flows.states(np.arange(len(values)))
            snapshots.append(snapshot_of(model, scales, point, model.data(point).at(states[0]), states[0], states[1:]))
    return snapshots


def start_cubature(resources: Resources, start: Start) -> Trainer:
    """Return the trainer of a case that is not affine, at the start of its training or at its checkpoint."""
    model = resources.model
    assert isinstance(model, NonAffineModel)
    case = model.case
    m = len(start.center)
    snapshots = Snapshots(
        parameters=np.zeros((0, m)),
        states=np.zeros((0, case.layout.size)),
        neighbours=np.zeros((0, m, case.layout.size)),
        raw_outputs=np.zeros((0, len(case.outputs))),
        least_speeds=np.zeros(0),
        stresses=np.zeros(0),
    )
    progress: dict[str, Any] = start.progress | {"pending": start.center[None]}
    if start.earlier is not None:
        scales = Scales(model, resources.options.tol)
        snapshots = Snapshots.joined([snapshots, *_inherited(model, start.earlier, scales)], model.memory)
        progress = start.progress | {"output_sizes": output_sizes(start.earlier, scales)}
    tightness = _THINNING_TIGHTNESS if case.shear_dependent else 1.0
    fresh = SnapshotState(**progress, snapshots=snapshots, gaps=[], cycle=0, tightness=tightness)
    collector = Collector(resources, resources.checkpoint.resume(fresh) if start.resume else fresh)
    return CubatureTrainer(collector, inherited=len(snapshots.parameters))
