"""What training adds to the bases and points to make a finished model."""

from typing import Any

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.case import Case
from ..._full_model.affine import AffineModel
from ..._online.affine.system import sampled_system
from ..._paper import preconditioners
from ..._records.arrays import HyperReduction, Operators
from ..._records.mesh_survey import MeshSurvey
from ..._records.trained import FORMAT_VERSION, Trained
from ..._types import Array
from ..checkpoint import State
from ..galerkin import project_output

_ANCHORS = 8


def finish(
    model: AffineModel, state: State, operators: Operators, hyper: HyperReduction, report: dict[str, Any]
) -> Trained:
    """Return the model that some bases and points make, with its outputs and preconditioners but no patches."""
    case = model.case
    bases = state.bases
    system = sampled_system(NumPyBackend(), operators, hyper)
    return Trained(
        case=case,
        bases=bases,
        operators=operators,
        hyper=hyper,
        outputs={name: project_output(model, bases, form) for name, form in model.forms.items()},
        preconditioners={name: preconditioners.offline_inverse(case, system, name) for name in preconditioners.OFFLINE},
        anchors=_anchors(case, bases.parameters),
        output_scales=state.output_scales,
        stability=state.stability,
        mesh_survey=MeshSurvey.unsurveyed(state.case),
        patches=(),
        report=report,
        trained_format=FORMAT_VERSION,
    )


def _anchors(case: Case, values: Array) -> Array:
    """Return the blended preconditioner's parameters: the mean, and the centres of clusters of the snapshots'."""
    if len(values) < 2:
        return case.parameters.center[None]
    return np.vstack([case.parameters.center, case.parameters.cluster_centers(values, _ANCHORS - 1)])
