"""The part of a mean wall shear's error that no adjoint sees.

The shear is a magnitude. Where the flow separates it passes through zero, so errors of either sign raise its mean, and
the place moves from one sample to the next. An anchor's adjoint knows of neither. So that part of the error is taken to
be a multiple of the velocity's.
"""

import numpy as np

from ..._case.outputs import WALL_SHEAR, Output
from ..._expressions.formulas import uses
from ..._full_model.model import FullModel
from ..._mesh.mesh import cells_of, side_nodes, sides_in
from ..._records.cubature import SEPARATION_FACTOR
from ..._types import Array

_STILL = 1e-6  # of the greatest speed beside the wall. A slower node has no direction.


def _sums_the_wall_shear(model: FullModel, output: Output) -> bool:
    """Return whether an output is a mean or an integral of the wall shear, or of an expression of it."""
    if output.kind in ("mean", "total"):
        return uses(output.integrand, model.case.parameters, WALL_SHEAR)
    return output.kind == "shear"


def _reverses_beside(model: FullModel, boundaries: tuple[str, ...], states: Array) -> bool:
    """Return whether, at any node next to some `boundaries`, any of these flows runs against their mean direction."""
    space = model.space
    sides = sides_in(space.mesh, boundaries)
    nodes = np.setdiff1d(space.mesh.cells[cells_of(space.mesh, sides)], side_nodes(space.mesh, sides))
    velocities = model.case.layout.velocity(states).reshape(len(states), space.dimension, -1)
    beside = velocities[:, :, nodes]
    speeds = np.linalg.norm(beside, axis=1, keepdims=True)
    directions = np.where(speeds > _STILL * speeds.max(initial=0), beside, 0) / (speeds + np.finfo(float).tiny)
    return bool((np.sum(directions * directions.mean(axis=0), axis=1) < 0).any())


def amplifications(model: FullModel, states: Array) -> Array:
    """Return each raw output's unseen relative error, for each unit of the velocity's: (outputs,).

    It is zero unless the output sums the shear on a wall along which the flow turns back, among some `states`.
    """
    separates = [
        _sums_the_wall_shear(model, output) and _reverses_beside(model, output.boundaries, states)
        for output in model.case.outputs.values()
    ]
    return SEPARATION_FACTOR * np.array(separates, dtype=float)
