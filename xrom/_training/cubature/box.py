"""Refusing, before any solve, a box in which the mesh folds or a probe leaves it."""

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._errors import XromError
from ..._full_model.nonaffine import NonAffineModel
from ..._mesh.cells import describe_point
from ..._motion.motion import FoldError
from ..._reduced.cubature.folds import SAFE, FoldGuard
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.probes import swept_probes
from ..._runtime.threads import slices
from ..._types import Array

_KEPT = 8  # the worst samples that each round of the descent keeps
_TRIED = 256  # the samples near those that it tries
_STEPS = (0.3, 0.3, 0.1, 0.1, 0.03, 0.01)  # of the ranges
_PROBED = 512


def check_folds(model: NonAffineModel, expander: Expander, displacements: Array, values: Array, *, roam: bool) -> None:
    """Refuse a box in which the mesh folds.

    It tries the samples `values`. If it may `roam`, it then descends from the worst towards a fold, all over the box.
    """
    parameters = model.case.parameters
    rng = np.random.default_rng(0)
    motion = expander.motion(values)[0]
    for row in np.flatnonzero(~np.isfinite(motion).all(axis=1))[:1]:
        raise XromError(f"[shape]: A move is not finite when {parameters.describe(values[row])}.")
    guard = FoldGuard(NumPyBackend(), model.motion, displacements, motion)
    low, high = parameters.bounds.T

    def worst(values: Array) -> tuple[Array, Array]:
        margins = guard.margins(np.nan_to_num(expander.motion(values)[0]), widely=len(values) <= _KEPT + _TRIED)
        rows = np.argsort(margins, kind="stable")[:_KEPT]
        return values[rows], margins[rows]

    values, margins = worst(values)
    for step in _STEPS if roam else ():
        origins = values[rng.integers(len(values), size=_TRIED)]
        near = origins + step * (high - low) * rng.standard_normal(origins.shape)
        values, margins = worst(np.vstack([values, near.clip(low, high)]))
    for point in values[margins <= SAFE]:
        try:
            model.space_at(point)
        except FoldError as error:
            raise XromError(f"{error} Narrow the ranges, or give the mesh more room to follow.") from None


def check_probes(model: NonAffineModel, expander: Expander, values: Array) -> None:
    """Refuse a probe that stays put, if the mesh moves away from it at any of the first samples in `values`."""
    measures = zip(model.case.outputs, model.measuring.measures, strict=True)
    roaming = {
        name: one.output for name, one in measures if one.is_roaming_value or (one.is_probe and not one.output.attached)
    }
    if not roaming:
        return
    values = values[:_PROBED]
    motion = expander.motion(values)[0]
    swept = swept_probes(NumPyBackend(), model.space, expander, list(roaming.values()), motion)
    at_nodes = expander.node_motion(swept.nodes)
    for chunk in slices(len(values), 64):
        is_inside = swept.located(chunk.stop - chunk.start, at_nodes(motion[chunk])).is_inside
        for row, column in np.argwhere(~is_inside)[:1]:
            name = list(roaming)[column]
            raise XromError(
                f"[outputs] {name}: The point {describe_point(np.array(roaming[name].point))} is outside the mesh when "
                f"{model.case.parameters.describe(values[chunk][row])}. Move it, or give it `attached = true`."
            )
