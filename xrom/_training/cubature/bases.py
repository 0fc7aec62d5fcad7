"""POD bases of the snapshots, with supremizers, and with the adjoints of the forces."""

from contextlib import suppress

import numpy as np

from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.direct.solver import SingularError
from ..._numerics.pod import dominant, unit_rows
from ..._records.arrays import Bases
from ..._records.cubature import Expansions
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.projection import turning_unknowns
from ..._types import Array
from ..bases import orthonormalize, stokes_flows
from ..checkpoint import Snapshots
from .snapshots import at_rest, fields_of, sizes

_INDEPENDENT = 100  # times the remainder below which `orthonormalize` drops a unit vector


def _lifts(model: NonAffineModel, expansions: Expansions) -> Array:
    given = np.zeros((len(expansions.given), model.equations.n_velocity))
    given[:, model.given.unknowns] = expansions.given
    lifts = np.vstack([model.case.boundary.dense(), given])
    return stokes_flows(model, lifts, np.zeros_like(lifts)) if len(lifts) else lifts


def _unturned(model: NonAffineModel, velocities: Array, turns: Array) -> Array:
    """Return velocities that the unmoved mesh allows, and that project onto the given ones on each sample's shape."""
    if model.turning is None:
        return velocities
    unknowns = turning_unknowns(model)
    d = model.case.dimension
    result = velocities.copy()
    projections = (turns + np.eye(d)) @ model.case.constraints.projectors[model.turning.rows]
    nodal = velocities[:, unknowns].reshape(len(velocities), -1, d, 1)
    result[:, unknowns] = (np.linalg.pinv(projections, rcond=1e-6) @ nodal).reshape(len(velocities), -1)
    return result


def _orthonormal(rows: Array) -> Array:
    """Return an orthonormal basis of some `rows`, by Gram-Schmidt in their order.

    An SVD of rows that are nearly orthonormal would turn them by the whim of rounding.
    """
    rows = unit_rows(rows)
    return orthonormalize(rows, rows[:0], np.copy, np.copy, np.full(len(rows), _INDEPENDENT))


def build_bases(
    model: NonAffineModel, expansions: Expansions, snapshots: Snapshots, tol: float, remainder: float
) -> tuple[Bases, Array]:
    """Return the bases, and the snapshots' unknowns in them.

    The modes leave the snapshots a relative `remainder`, as a root mean square.

    A force is the residual against a test that falls to zero within one cell. Less its adjoint that test is smooth, so
    with the adjoint among the modes the force is more accurate, and needs fewer points.
    """
    equations = model.equations
    inputs = Expander(model, expansions, tol).inputs(snapshots.parameters)
    lifts = _lifts(model, expansions)
    free = equations.free_space.project
    scales = sizes(model, snapshots)
    fields = fields_of(model, snapshots)
    layout = model.case.layout
    interior = free(_unturned(model, fields[VELOCITY], inputs.turns) - inputs.lifts @ lifts)
    pressures = fields[PRESSURE]

    spread = model.case.parameters.spread(snapshots.parameters)
    middle = int(np.linalg.norm(spread - spread.mean(axis=0), axis=1).argmin())
    point = snapshots.parameters[middle]
    state = snapshots.states[middle]
    data = model.data(point).at(state)
    forces = [one.is_reaction for one in model.measuring.measures]
    adjoints = interior[:0], pressures[:0]
    if any(forces):
        slopes = model.output_slopes(point, data, state)
        with suppress(SingularError):  # The forces then only need more points.
            found = model.saddle_of(data).newton(data, state).solve(slopes[forces], adjoint=True)
            adjoints = _unturned(model, layout.velocity(found), inputs.turns[[middle]]), layout.pressure(found)

    pressure = np.vstack([dominant(pressures / scales[:, 1:], remainder), adjoints[1]])
    if not pressure.any():  # There is no pressure. An arbitrary mode keeps the systems from being empty.
        pressure = np.random.default_rng(0).standard_normal((1, equations.n_pressure))
    pressure = _orthonormal(equations.normalize(pressure))
    supremizers = model.saddle.poisson(pressure @ data.equations.divergence)
    # On supremizers alone, continuity keeps the fluid still whatever the cubature's error.
    flows = [] if at_rest(model, snapshots) else [dominant(interior / scales[:, :1], remainder), adjoints[0]]
    modes = free(_orthonormal(free(np.vstack([*flows, supremizers]))))

    units = np.zeros((len(turning_unknowns(model)), equations.n_velocity))
    constant = np.zeros(equations.n_pressure)
    units[np.arange(len(units)), turning_unknowns(model)] = 1
    constant[:: model.case.pressure_width] = 1
    x = np.hstack([interior @ modes.T, pressures @ pressure.T])
    bases = Bases(
        velocity=np.vstack([lifts, units, modes]),
        supremizers=modes[:0],
        pressure=np.vstack([constant, pressure]),
        parameters=snapshots.parameters,
        snapshots=np.hstack([inputs.lifts, np.zeros((len(x), len(units))), x[:, : len(modes)]]),
    )
    return bases, x
