"""Short sums that stand for the formulas of the motion and of the given velocities."""

from dataclasses import replace

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._boundaries.given import GivenVelocities
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.pod import spanning, unit_rows
from ..._paper.points import qdeim
from ..._records.cubature import Expansions
from ..._reduced.cubature.inputs import Expander
from ..._types import Array

_EXAMPLES = 256
_MOST_MODES = 192
_MOTION = 0.01  # times the tolerance and a small cell's half width
_VELOCITY = 1e-3  # times the tolerance
_LEEWAY = 10


def _motion_modes(model: NonAffineModel, values: Array, limit: float) -> Array:
    """Return the POD modes of the shape's formulas. It takes more examples while the modes are many beside them."""
    count = _EXAMPLES
    while True:
        rows = model.motion.formula_values(values[:count])
        modes = spanning(rows[np.isfinite(rows).all(axis=1)], limit)
        if len(modes) <= count / 8 or count >= min(len(values), 4 * _EXAMPLES):
            return modes[:_MOST_MODES]
        count *= 2


def _watched_rows(modes: Array) -> Array:
    """Return the rows that decide the coefficients of the `modes` best, and some more that would show a misfit."""
    if not modes.size:
        return np.unique(np.linspace(0, modes.shape[1] - 1, min(16, modes.shape[1])).astype(np.int64))
    leverage = np.linalg.norm(modes, axis=0)
    others = np.random.default_rng(0).choice(len(leverage), 3 * len(modes) + 16, p=leverage / leverage.sum())
    return np.union1d(qdeim(modes.T), others)


def _with_scalars(model: NonAffineModel, expansions: Expansions, values: Array, tol: float) -> Expansions:
    """Return some `expansions` of the motion, with the modes of each scalar's given values added."""
    expander = Expander(model, expansions, tol)
    given = expander.given_scalars(values, expander.motion(values)[0])
    modes = {
        name: spanning(unit_rows(np.nan_to_num(rows)), _VELOCITY * tol) for name, rows in given.items() if rows.any()
    }
    return replace(expansions, scalars=expansions.scalars | modes)


def expand(model: NonAffineModel, values: Array, tol: float) -> Expansions:
    """Return the short sums for a case's formulas. `values` (B, m) are samples from all over the box, in no order."""
    motion = model.motion
    given = model.given
    limit = _MOTION * tol * float(np.quantile(model.space.half_widths.min(axis=1), 0.05))
    modes = _motion_modes(model, values, limit)
    rows = _watched_rows(modes)
    displacements = np.zeros((0, model.case.mesh.nodes.size))
    if model.case.moves:
        displacements = np.vstack([motion.terms, motion.from_formulas(modes)])
    expansions = Expansions(
        displacements=displacements,
        motion_rows=rows,
        motion_samples=modes[:, rows],
        motion_limit=_LEEWAY * limit,
        given=np.zeros((0, len(given.unknowns))),
        inlets=(),
        scalars={name: np.zeros((0, len(scalar.given_nodes))) for name, scalar in model.case.scalars.items()},
    )
    if model.case.scalars:
        expansions = _with_scalars(model, expansions, values, tol)
    if not len(given.unknowns):
        return expansions
    expander = Expander(model, expansions, tol)
    moves = expander.motion(values)[0]
    at_nodes = expander.node_motion(given.nodes)
    speeds = given.inlet_speeds(values[:_EXAMPLES], at_nodes(moves[:_EXAMPLES]))
    inlets = [spanning(unit_rows(examples), _VELOCITY * tol / _LEEWAY) for examples in speeds]
    in_those_bases = GivenVelocities(NumPyBackend(), model.case, model.space, inlets)
    velocities = unit_rows(in_those_bases.values(values, at_nodes(moves)))
    return replace(expansions, given=spanning(velocities, _VELOCITY * tol), inlets=tuple(inlets))
