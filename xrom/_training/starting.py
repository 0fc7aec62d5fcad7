"""The first state of a training of each kind, and its trainer."""

from typing import Any, NamedTuple

import numpy as np

from .._checks.output_sizes import output_sizes
from .._full_model.scales import Scales
from .._records.arrays import Bases
from .._reduced.reduced import Reduced
from .._types import Array
from .affine.search import Search
from .affine.training import AffineTrainer
from .bases import initial_bases
from .checkpoint import Snapshots, SnapshotState, State
from .cubature.snapshots import Collector
from .cubature.training import CubatureTrainer
from .cycles import Trainer
from .run import Resources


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


def start_cubature(resources: Resources, start: Start) -> Trainer:
    """Return the trainer of a case that is not affine, at the start of its training or at its checkpoint.

    An earlier model keeps only a part of its snapshots' span, so they are solved again.
    """
    case = resources.model.case
    none = Snapshots(
        parameters=np.zeros((0, len(start.center))),
        states=np.zeros((0, case.layout.size)),
        raw_outputs=np.zeros((0, len(case.outputs))),
        least_speeds=np.zeros(0),
        stresses=np.zeros(0),
    )
    progress = start.progress.copy()
    progress["pending"] = start.earlier.trained.bases.parameters if start.earlier else start.center[None]
    fresh = SnapshotState(**progress, snapshots=none, gaps=[], cycle=0, tightness=1.0)
    collector = Collector(resources, resources.checkpoint.resume(fresh) if start.resume else fresh)
    least = len(progress["pending"]) if start.earlier else 0
    return CubatureTrainer(collector, least_snapshots=least)
