"""The first state of a training of each kind, and what runs it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._records.trained import Record
from .._types import Array
from . import training
from .bases import initial_bases, reusable
from .campaign import Campaign, Means
from .checkpoint import Snapshots, SnapshotState, State
from .cubature import training as cubature_training
from .cubature.snapshots import Collector
from .search import Search


class Start(NamedTuple):
    progress: dict[str, Any]  # the fields of `Progress`
    earlier: Record | None  # a model to train further
    center: Array
    distribution: str  # of the samples, in words
    resume: bool


def start_search(means: Means, start: Start) -> tuple[Campaign, Callable[[], Record]]:
    model, earlier = means.model, start.earlier
    fresh = State(
        **start.progress,
        bases=earlier.bases if earlier and reusable(model, earlier.bases) else initial_bases(model),
        errors=np.zeros(0),
        passed=np.zeros((0, 0)),
        full_trials=np.zeros((0, model.equations.free.sum())),
    )
    trials = means.sampler.trials(means.options.n_trial, fresh.draws)
    search = Search(means, means.checkpoint.resume(fresh) if start.resume else fresh)
    if search.state is fresh:
        search.queue(start.center[None])
        search.queue(means.sampler.required_samples())
        if means.options.strategy != "adaptive":
            search.queue(trials)
    return search, partial(training.run, search, trials, start.distribution)


def start_collector(means: Means, start: Start) -> tuple[Campaign, Callable[[], Record]]:
    """An earlier model keeps only a part of its snapshots' span, so they are solved again."""
    case, equations = means.model.case, means.model.equations
    none = Snapshots(
        parameters=np.zeros((0, len(start.center))),
        velocity=np.zeros((0, equations.n_velocity)),
        pressure=np.zeros((0, equations.n_pressure)),
        raw_outputs=np.zeros((0, len(case.outputs))),
        magnitudes=np.zeros((0, len(case.outputs))),
        least_speeds=np.zeros(0),
        stresses=np.zeros(0),
    )
    progress = start.progress.copy()
    progress["pending"] = start.earlier.bases.parameters if start.earlier else start.center[None]
    fresh = SnapshotState(**progress, snapshots=none, gaps=[], cycle=0, tightness=1.0)
    collector = Collector(means, means.checkpoint.resume(fresh) if start.resume else fresh)
    return collector, partial(cubature_training.run, collector, start.distribution, whole_box=means.sampler.covers_box)
