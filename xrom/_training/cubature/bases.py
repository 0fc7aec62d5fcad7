"""POD bases of the snapshots, with supremizers, and with the adjoints of the forces."""

from contextlib import suppress

import numpy as np

from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._fem.data import Data
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.direct.solver import SingularError
from ..._numerics.pod import nearly_orthonormal_spanning, unit_rows
from ..._numerics.rounding import rounded
from ..._online.cubature.tables import Inputs
from ..._records.arrays import Bases
from ..._records.cubature import Expansions
from ..._reduced.cubature.inputs import Expander
from ..._reduced.cubature.projection import Projection, turning_unknowns
from ..._types import Array
from ..adjoints import ADJOINT_ACCURACY
from ..bases import orthonormalize, stokes_flows
from ..checkpoint import Snapshots
from .neighbours import REACH, STEP, neighbouring
from .scalar_bases import scalar_lifts, with_some_mode
from .snapshots import at_rest, fields_of, scaled_vectors, sizes

_FOR_SUPREMIZERS = 1e-3  # the accuracy of an iterative solve. Any velocity near one serves as well.
_INDEPENDENT = 100  # times the remainder below which `orthonormalize` drops a unit vector


def _lifts(model: NonAffineModel, expansions: Expansions) -> dict[str, Array]:
    """Return each nodal unknown's lifts, by name."""
    given = np.zeros((len(expansions.given), model.equations.n_velocity))
    given[:, model.given.unknowns] = expansions.given
    lifts = np.vstack([model.case.boundary.dense(), given])
    of_velocity = stokes_flows(model, lifts, np.zeros_like(lifts)) if len(lifts) else lifts
    return {VELOCITY: of_velocity, **scalar_lifts(model, expansions)}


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


def _central_snapshot(model: NonAffineModel, snapshots: Snapshots) -> int:
    """Return the number of the snapshot that is nearest to the middle of them all."""
    spread = model.case.parameters.spread(snapshots.parameters)
    return int(np.linalg.norm(spread - spread.mean(axis=0), axis=1).argmin())


def _force_adjoints(model: NonAffineModel, point: Array, data: Data, state: Array) -> Array:
    """Return the adjoints (forces, size) of one flow's forces, moments and scalars' flows. A singular point has none.

    A force is the residual against a test that falls to zero within one cell. Less its adjoint that test is smooth, so
    with the adjoint among the modes the force is more accurate, and needs fewer points.
    """
    forces = [one.is_from_the_residual for one in model.measuring.measures]
    if any(forces):
        slopes = model.output_slopes(point, data, state)[forces]
        with suppress(SingularError):
            return model.saddle_of(data).newton(data, state).roughly(ADJOINT_ACCURACY).solve(slopes, adjoint=True)
    return np.zeros((0, len(state)))


def _pressure_modes(model: NonAffineModel, rows: Array) -> Array:
    """Return an orthonormal basis of some pressures. If they all vanish, it has one arbitrary mode."""
    if not rows.any():
        rows = np.random.default_rng(0).standard_normal((1, model.equations.n_pressure))
        rows *= np.repeat(model.space.is_fluid, model.case.pressure_width)
    return _orthonormal(model.equations.normalize(rows))


def _turning_unit_vectors(model: NonAffineModel) -> Array:
    """Return a velocity for each unknown at the turning nodes, which is 1 there and 0 elsewhere."""
    turning = turning_unknowns(model)
    vectors = np.zeros((len(turning), model.equations.n_velocity))
    vectors[np.arange(len(turning)), turning] = 1
    return vectors


def _free_fields(model: NonAffineModel, inputs: Inputs, lifts: dict[str, Array], states: Array) -> dict[str, Array]:
    """Return the fields of some `states` that the modes must span: without their lifts, and on the unmoved mesh."""
    fields = fields_of(model, states)
    fields[VELOCITY] = _unturned(model, fields[VELOCITY], inputs.turns)
    coefficients = Layout({name: len(own) for name, own in lifts.items()}).parts(inputs.lifts)
    for name, own in lifts.items():
        free = model.equations.free_space if name == VELOCITY else model.transport.free_spaces[name]
        fields[name] = free.project(fields[name] - coefficients[name] @ own)
    return fields


def build_bases(
    model: NonAffineModel, expansions: Expansions, snapshots: Snapshots, tol: float, remainder: float
) -> tuple[Bases, Array, Array]:
    """Return the bases, and the unknowns x in them of the snapshots (B, n) and of their neighbours (B, m, n).

    The modes leave no snapshot more than a relative `remainder`, and nor any flow along its derivatives within reach.
    """
    layout = model.case.layout
    count, m = snapshots.parameters.shape
    free = model.equations.free_space.project
    expander = Expander(model, expansions, tol)
    inputs = expander.inputs(snapshots.parameters)
    lifts = _lifts(model, expansions)
    points = np.concatenate(
        [snapshots.parameters[:, None], neighbouring(model.case.parameters, snapshots.parameters)], axis=1
    )

    def free_fields(rows: slice, states: Array) -> dict[str, Array]:
        return _free_fields(model, expander.inputs(points[rows].reshape(-1, m)), lifts, states)

    vectors = scaled_vectors(model, snapshots, free_fields)

    middle = _central_snapshot(model, snapshots)
    point = snapshots.parameters[middle]
    data = model.data(point).at(snapshots.states[middle])
    adjoints = layout.parts(_force_adjoints(model, point, data, snapshots.states[middle]))
    if len(adjoints[VELOCITY]):
        adjoints[VELOCITY] = _unturned(model, adjoints[VELOCITY], inputs.turns[[middle]])

    scales = sizes(model, snapshots)
    candidates = {}
    for name, own in vectors.items():
        pod_modes = nearly_orthonormal_spanning(own.reshape(-1, own.shape[2]), remainder)
        candidates[name] = np.vstack([pod_modes, adjoints[name]])
    if at_rest(model, snapshots):  # On supremizers alone, continuity keeps the fluid still whatever cubature's error.
        candidates[VELOCITY] = candidates[VELOCITY][:0]

    modes = {PRESSURE: _pressure_modes(model, candidates[PRESSURE])}
    # A pressure that dwarfs the flow's stresses, as a hydrostatic one may, needs so many more digits.
    excess = np.linalg.norm(vectors[PRESSURE][:, 0], axis=1).max(initial=1)
    if not at_rest(model, snapshots):
        modes[PRESSURE] = rounded(modes[PRESSURE], tol / excess)
    supremizers = model.saddle.poisson(modes[PRESSURE] @ data.equations.divergence, _FOR_SUPREMIZERS)
    modes[VELOCITY] = free(_orthonormal(free(np.vstack([candidates[VELOCITY], supremizers]))))
    if not at_rest(model, snapshots):  # There the velocity is itself only rounding.
        modes[VELOCITY] = rounded(modes[VELOCITY], tol)
    for name in model.case.scalars:
        own = _orthonormal(with_some_mode(model, name, candidates[name]))
        # A field that varies little beside its excess needs so many more digits.
        beside = np.linalg.norm(vectors[name][:, 0], axis=1).max(initial=1)
        modes[name] = rounded(model.transport.free_spaces[name].project(own), tol / beside)
    in_modes = {}
    for name in layout.names:
        scaled = vectors[name].reshape(count * (1 + m), -1) @ modes[name].T
        in_modes[name] = layout.column(scales, name)[:, None, None] * scaled.reshape(count, 1 + m, -1)
    del vectors, candidates

    unit_vectors = _turning_unit_vectors(model)
    constant = np.zeros(layout.sizes[PRESSURE])
    layout.unknowns[PRESSURE].measured(constant)[...] = model.space.is_fluid
    bases = Bases(
        velocity=np.vstack([lifts[VELOCITY], unit_vectors, modes[VELOCITY]]),
        supremizers=supremizers[:0],
        pressure=np.vstack([constant, modes[PRESSURE]]),
        parameters=snapshots.parameters,
        snapshots=np.hstack(
            [inputs.lifts[:, : len(lifts[VELOCITY])], np.zeros((count, len(unit_vectors))), in_modes[VELOCITY][:, 0]]
        ),
        scalars={name: np.vstack([lifts[name], modes[name]]) for name in model.case.scalars},
    )
    x, changes = np.split(np.concatenate(list(in_modes.values()), axis=2), [1], axis=1)
    neighbours_x = np.where(np.isnan(snapshots.neighbours[..., :1]), np.nan, x + changes * (STEP / REACH))
    return bases, x[:, 0], neighbours_x


def remainders(projection: Projection, snapshots: Snapshots) -> Array:
    """Return how much of each of some `snapshots` a model's bases leave out: relative, in its worst field."""
    model = projection.model
    lifts = {name: projection.bases.by_unknown[name][:count] for name, count in projection.lifts.sizes.items()}
    fields = _free_fields(model, projection.expander.inputs(snapshots.parameters), lifts, snapshots.states)
    left_out = {}
    for name, count in projection.host_unknowns.layout.sizes.items():
        modes = projection.bases.by_unknown[name][-count:]
        left_out[name] = np.linalg.norm(fields[name] - fields[name] @ modes.T @ modes, axis=1)
    return (model.case.layout.table(left_out) / sizes(model, snapshots)).max(axis=1)
