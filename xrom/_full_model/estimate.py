"""Error estimates: the correction that would take an approximate flow to the full model's.

It is iterated on the full equations, with Newton's matrix at the nearest anchor in place of the flow's own. So it
allows for convection, and gives the errors of the pressure and of every output too. It ends when its step is a small
part of the correction. Where that takes too long, as near a bifurcation, the flow's own matrix is factorised.
"""

from functools import cache
from typing import Protocol

import numpy as np

from .._case.results import output_gaps
from .._case.unknowns import VELOCITY
from .._fem.data import Data
from .._fem.transport_data import TransportData
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import SingularError
from .._records.arrays import Bases
from .._runtime.threads import serial_blas
from .._types import Array
from .borrowing import KnownFlow
from .errors import Errors, infinite_for_nan
from .indicators import Approximations, in_chunks, residuals
from .model import FullModel, side_by_side
from .passive import PassiveSolver
from .scales import Scales, relative
from .spectrum import steadying_shift

ONE_STEP = np.inf
USUAL = 0.5
NEAR_SINGULAR = 0.05
"""Values for `looseness`. Near a singular point a slow mode can hide behind the others for some steps."""

_MOST_STEPS = 10
_OF_A_STEP = 0.03  # the accuracy of an iterative solve
_ROUNDING = 1e-10  # A relative step this small ends the iteration.
_NOISE = 1e-7  # Corrections that stay this small need not settle.
_HOPELESS = 0.1  # No more is spent on knowing a relative error that is larger.


class Estimator:
    """The estimator of errors on the mesh."""

    def __init__(self, model: FullModel, scales: Scales, snapshots: Bases | None = None) -> None:
        """Prepare to estimate, with some of the `snapshots` as anchors. With none, each flow is its own anchor.

        So is a flow that its scalars act on, and any flow if the solver is iterative.
        """
        self._model = model
        self._scales = scales
        self._anchors = None
        self._known = list[KnownFlow]()
        if snapshots is not None and not (model.case.coupling.active or model.is_iterative):
            self._anchors, rows = model.known_flows.as_anchors(snapshots.parameters)
            for row in rows:
                state = snapshots.snapshot_state(model.case.layout, row)
                self._known.append(model.known_flows.at(snapshots.parameters[row], state))

    def errors(
        self, values: Array, solved: Array, flows: Approximations, looseness: float, outputs: Array | None = None
    ) -> Errors:
        """Return the errors of the `flows` that are `solved`, at the parameters `values` (B, m).

        `looseness` is the share of the correction that its last step may be.
        `outputs` are those that were reported, if they are not simply the flows' own.
        """
        result = Errors.unknown(self._model.case, len(values))

        def run(model: FullModel, task: tuple[KnownFlow | None, Array]) -> None:
            anchor, rows = task
            with serial_blas(), np.errstate(all="ignore"):
                corrections = _Corrections(model, self._scales, values[rows], flows.states(rows), flows)
                corrections.find(anchor, looseness)
                result.put(rows, corrections.errors(None if outputs is None else outputs[rows]))

        side_by_side(self._model, run, self._tasks(values, np.flatnonzero(solved)))
        return result

    def _tasks(self, values: Array, rows: Array) -> list[tuple[KnownFlow | None, Array]]:
        """Return the `rows` in chunks, each with the anchor that is nearest to all its samples."""
        if self._anchors is None:
            return [(None, chunk) for chunk in in_chunks(self._model, rows)]
        shares = self._anchors.share_out(values, rows)
        return [(self._known[anchor], chunk) for anchor, own in shares for chunk in in_chunks(self._model, own)]


class _Matrices(Protocol):
    """What stands in for some flows' Newton matrices."""

    def solve(self, others: list[Data], residuals: Array) -> Array: ...
    def shortfalls(self, others: list[Data]) -> Array: ...


class _WithOwnScalars:
    """An anchor's matrix for the flow, and each flow's own for its passive scalars, whose layers lie elsewhere."""

    def __init__(self, anchor: KnownFlow, passive: dict[int, PassiveSolver]) -> None:
        """Keep each flow's `passive` solver, by the identity of its data."""
        self._anchor = anchor
        self._passive = passive
        self.shortfalls = anchor.shortfalls

    def solve(self, others: list[Data], residuals: Array) -> Array:
        steps = self._anchor.solve(others, residuals)
        flows = zip(others, steps, residuals, strict=True)
        return np.array([self._passive[id(data)].following(step, residual) for data, step, residual in flows])


class _OwnMatrix:
    """One flow's own Newton matrix."""

    def __init__(self, model: FullModel, data: Data, state: Array) -> None:
        shift = steadying_shift(data, state)  # Where along their period rolls lie is no error.
        self._factorize = cache(lambda: model.saddle_of(data).newton(data, state, shift=shift).roughly(_OF_A_STEP))

    def solve(self, others: list[Data], residuals: Array) -> Array:
        return others[0].equations.normalized(self._factorize().solve(residuals))

    def shortfalls(self, others: list[Data]) -> Array:
        return np.ones(len(others))


class _Corrections:
    """A few flows and their corrections, one in each row."""

    def __init__(self, model: FullModel, scales: Scales, values: Array, states: Array, flows: Approximations) -> None:
        self._model = model
        self._layout = model.case.layout
        self._scales = scales
        self._values = values
        self._states = states
        self._data = [data.at(state) for data, state in zip(model.batch_data(values), states, strict=True)]
        self._every_row = np.arange(len(values))
        self._start = self._conformed(self._every_row, np.zeros(states.shape))
        first_states = states if model.case.affine else states + self._start
        self._first_residuals = residuals(model, self._data, first_states, flows.balancing_pressure)
        self._latest = np.zeros(states.shape)
        self._previous = np.zeros(states.shape)  # the iterates before those, where there were any

    def find(self, anchor: KnownFlow | None, looseness: float) -> None:
        """Find the corrections with an `anchor`'s matrix, or where that fails, with each flow's own."""
        unsettled = self._every_row
        if anchor is not None:
            unsettled = self._iterate(self._with_own_scalars(anchor), unsettled, looseness)
        for row in unsettled:
            own = _OwnMatrix(self._model, self._data[row], self._states[row])
            if len(self._iterate(own, np.array([row]), looseness)):
                self._latest[row] = np.inf  # There is no full flow nearby.

    def _with_own_scalars(self, anchor: KnownFlow) -> _Matrices:
        flows = zip(self._data, self._states, strict=True)
        passive = {
            id(own): PassiveSolver(own.couplings(state)) for own, state in flows if isinstance(own, TransportData)
        }
        return _WithOwnScalars(anchor, passive) if passive else anchor

    def _conformed(self, rows: Array, corrections: Array) -> Array:
        """Return the nearest `corrections` with which the flows meet their samples' own conditions.

        Unless the case is affine, a reduced flow meets those only nearly. And an anchor's shape allows other directions
        at its walls, and gives the pressure another mean.
        """
        if self._model.case.affine:
            return corrections
        states = _rows_of(self._states, rows)
        corrected = states + corrections
        conformed = [self._data[row].conformed(state) for row, state in zip(rows, corrected, strict=True)]
        return np.array(conformed) - states

    def _sizes(self, rows: Array, corrections: Array) -> Array:
        """Return what the errors of each corrected flow's fields are relative to: (rows, unknowns)."""
        corrected = _rows_of(self._states, rows) + corrections
        return np.array(
            [self._scales.fields(self._data[row], state) for row, state in zip(rows, corrected, strict=True)]
        )

    def _iterate(self, anchor: _Matrices, rows: Array, looseness: float) -> Array:
        """Iterate on some `rows` by Anderson's method, and return those whose corrections did not settle."""
        mixer = Anderson(np, depth=_MOST_STEPS)
        corrections = _rows_of(self._start, rows)
        residual = _rows_of(self._first_residuals, rows)
        self._previous[rows] = 0
        for number in range(1, _MOST_STEPS + 1):
            data = [self._data[row] for row in rows]
            try:
                improved = corrections - anchor.solve(data, residual)
            except SingularError:
                return rows
            improved = self._conformed(rows, improved)
            steps = corrections - improved
            self._latest[rows] = improved
            if number == 1:
                sizes = self._sizes(rows, improved) + np.finfo(float).tiny
            else:
                self._previous[rows] = corrections

            allowed = looseness / anchor.shortfalls(data)[:, None]
            settled = self._settled(rows, steps, improved, sizes, allowed, is_last=number == _MOST_STEPS)
            going = np.flatnonzero(~settled)
            rows = rows[going]
            if not len(rows):
                break
            sizes = sizes[going]
            mixer.keep(going)
            corrections = mixer.step(self._weighted(_rows_of(steps, going), sizes), _rows_of(improved, going))
            corrected = _rows_of(self._states, rows) + corrections
            residual = residuals(self._model, [self._data[row] for row in rows], corrected)
        return rows

    def _weighted(self, steps: Array, sizes: Array) -> Array:
        """Return the entries of some `steps` that are measured, each over the size of its own field."""
        layout = self._layout
        return np.hstack([part / layout.column(sizes, name)[:, None] for name, part in layout.measured(steps).items()])

    def _settled(
        self, rows: Array, steps: Array, corrections: Array, sizes: Array, looseness: Array, *, is_last: bool
    ) -> Array:
        """Return whether each of some `corrections` is known well enough, after the `steps` that led to them."""
        layout = self._layout
        step_norms = layout.norms(steps)
        layout.column(step_norms, VELOCITY)[...] -= [self._data[row].rounding for row in rows]
        last = step_norms / sizes
        total = layout.norms(corrections) / sizes
        settled = (last <= looseness * (total + _ROUNDING) + _ROUNDING).all(axis=1)
        hopeless = (last < 0.5 * total).all(axis=1) & (total.max(axis=1) > _HOPELESS)
        only_noise = is_last & (np.maximum(last, total).max(axis=1) < _NOISE)
        return settled | hopeless | only_noise

    def _outputs(self, corrections: Array | float) -> Array:
        return self._model.outputs(self._values, self._states + corrections, self._data)

    def errors(self, outputs: Array | None) -> Errors:
        """Return the errors that the corrections show, of the fields and of the `outputs` that were reported."""
        if outputs is None:
            outputs = self._outputs(0.0)
        fields = relative(self._layout.norms(self._latest), self._sizes(self._every_row, self._latest))
        changes = output_gaps(self._outputs(self._latest), outputs)
        if self._previous.any():  # A single number can be small by chance, but seldom twice.
            changes = np.maximum(changes, output_gaps(self._outputs(self._previous), outputs))
        return Errors(infinite_for_nan(fields), infinite_for_nan(changes))


def _rows_of(array: Array, rows: Array) -> Array:
    """Return some ascending `rows` of an array. If they are all of it, it is not copied."""
    return array if len(rows) == len(array) else array[rows]
