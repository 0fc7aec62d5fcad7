"""A finished model's data, and the making of it from the bases."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.generic import Backend
from .._backends.numpy import NumPyBackend
from .._case.case import Case
from .._full.model import FullModel
from .._online import preconditioners
from .._online.arrays import HyperReduction, Operators, ReducedOutput
from .._online.convection import SampledConvection
from .._online.linearized import assemble
from .._online.system import System
from .._types import Array
from .bases import Bases
from .galerkin import project_output

_ANCHORS = 8


@dataclass(frozen=True, eq=False)
class Trained:
    """The contents of a model file."""

    case: Case
    bases: Bases
    operators: Operators
    hyper: HyperReduction
    outputs: dict[str, ReducedOutput]
    preconditioners: dict[str, Array]  # inverses of the saddle matrices at the mean parameter
    anchors: Array  # (anchors, m): the parameters of the blended preconditioner
    report: dict[str, Any]


def sampled_system(backend: Backend, operators: Operators, hyper: HyperReduction) -> System:
    _, k, lifts = operators.velocity.lifting.shape
    return System(backend, operators, functools.partial(SampledConvection, backend, hyper, lifts, k))


def offline_preconditioner(case: Case, system: System, name: str) -> Array:
    """The inverse at the mean parameter. If no flow is found there, Navier-Stokes has only its Stokes part."""
    samples = system.samples(case.weights(case.parameters.center[None]))
    with system.backend.scope():
        inverse = preconditioners.inverses(system, samples, assemble(system, samples, True), name != "stokes")[0]
    return inverse if name == "stokes" or np.isfinite(inverse).all() else offline_preconditioner(case, system, "stokes")


def finish(
    model: FullModel, bases: Bases, operators: Operators, hyper: HyperReduction, report: dict[str, Any]
) -> Trained:
    case, system = model.case, sampled_system(NumPyBackend(), operators, hyper)
    return Trained(
        case,
        bases,
        operators,
        hyper,
        {name: project_output(model, bases, form) for name, form in model.forms.items()},
        {name: offline_preconditioner(case, system, name) for name in preconditioners.OFFLINE},
        _anchors(case, bases.parameters),
        report,
    )


def _anchors(case: Case, values: Array) -> Array:
    """The mean parameter, and the centres of clusters of the snapshots' parameters."""
    from scipy.cluster.hierarchy import fclusterdata

    if len(values) < 2:
        return case.parameters.center[None]
    spread = case.parameters.spread(values)
    cluster = fclusterdata(spread, _ANCHORS - 1, criterion="maxclust", method="ward")
    centers = np.array([spread[cluster == label].mean(axis=0) for label in np.unique(cluster)])
    return np.vstack([case.parameters.center, case.parameters.from_unit(centers, True)])
