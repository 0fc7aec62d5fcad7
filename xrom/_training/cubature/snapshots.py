"""Snapshots that fill the box, until the span of the earlier ones holds the latest."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.model import timed_solve
from ..._full_model.nonaffine import NonAffineModel
from ..._full_model.nonlinear import Flow, FullTask
from ..._full_model.scales import OutputSizes, Scales
from ..._reduced.cubature.guess import Interpolant
from ..._types import Array
from ..checkpoint import Snapshots, SnapshotState
from ..clock import SURVEY
from ..run import TrainingRun

_LEAST_ROUND = 6  # the fewest snapshots that a round adds
_GROWTH = 6  # A round adds one snapshot for each this many that there are.
_SPANNED = 0.15  # times the tolerance
_GUESSABLE = 0.02  # a gap below which an interpolated flow is a safe start
_BESIDE_THE_FLOW = 50  # times its stresses. A larger pressure must be resolved more finely, or it drives the flow.
_FINEST = 1e-7  # of a pressure: the least that it is resolved beside, however slow the flow
_LEAST_PRESSURE = 0.01  # times those stresses. A smaller one is resolved as if it were this large.
_ROWS_FOR_EACH_SNAPSHOT = 30
_STALLED_AFTER = 256  # snapshots


class _Solved(NamedTuple):
    """One full solve. It has a snapshot and the outputs' sizes if it converged."""

    flow: Flow
    seconds: float
    snapshot: Snapshots | None = None
    output_sizes: OutputSizes | None = None


def _solve(model: NonAffineModel, item: tuple[FullTask, float]) -> _Solved:
    """Solve in full at one sample, and measure the flow as a snapshot. This is a task for a pool."""
    task, tol = item
    flow, seconds = timed_solve(model, task)
    if not flow.converged:
        return _Solved(flow, seconds)
    values = task.point[None]
    states = flow.state[None]
    scales = Scales(model, tol)
    data = model.data(task.point).at(flow.state)
    snapshot = Snapshots(
        parameters=values,
        states=states,
        raw_outputs=np.nan_to_num(model.raw_outputs(values, states, [data])),
        least_speeds=np.array([data.least_speed]),
        stresses=np.array([scales.typical_pressure(data, flow.state)]),
    )
    return _Solved(flow, seconds, snapshot, scales.outputs(values, states, [data]))


def fields_of(model: NonAffineModel, snapshots: Snapshots) -> dict[str, Array]:
    """Return the snapshots' fields by name. An enclosed flow's pressure has zero mean over the unmoved mesh."""
    fields = model.case.layout.parts(snapshots.states)
    fields[PRESSURE] = model.equations.normalize(fields[PRESSURE])
    return fields


def speeds_of(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return the norm of each snapshot's velocity."""
    return norm(model.case.layout.velocity(snapshots.states), axis=1)


def at_rest(model: NonAffineModel, snapshots: Snapshots) -> bool:
    """Return whether a pressure holds the fluid still in all the snapshots."""
    return bool((speeds_of(model, snapshots) < snapshots.least_speeds).all())


def sizes(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return what each field of each snapshot must be resolved beside: (snapshots, unknowns)."""
    layout = model.case.layout
    fields = fields_of(model, snapshots)
    found = {name: norm(unknown.measured(fields[name]), axis=1) for name, unknown in layout.unknowns.items()}
    found[VELOCITY] = np.maximum(found[VELOCITY], snapshots.least_speeds)
    beside_the_flow = np.inf if at_rest(model, snapshots) else _BESIDE_THE_FLOW * snapshots.stresses
    greatest = np.maximum(beside_the_flow, _FINEST * found[PRESSURE])
    found[PRESSURE] = found[PRESSURE].clip(_LEAST_PRESSURE * snapshots.stresses, greatest)
    table = layout.table(found)
    in_place_of_zero = np.where(table.any(axis=0), table.max(axis=0), 1)
    return np.where(table > 0, table, in_place_of_zero)


class Collector(TrainingRun[SnapshotState]):
    """The training run of a case that is not affine, which spreads snapshots over the box."""

    model: NonAffineModel

    def memory(self, snapshots: int) -> float:
        # The snapshots and their copies in the PODs, and some hundreds of adjoints and work vectors.
        flows = 8.0 * (5 * snapshots + 400) * self.model.case.layout.size
        # The fit of the cubature holds its rows twice as they grow, in float32.
        rows = 2 * 4.0 * (_ROWS_FOR_EACH_SNAPSHOT * snapshots + 576) * self.model.space.volume.size
        return self.solver_memory() + flows + rows

    def exhausted(self) -> str | None:
        return self.over_budget() or ("stalled" if self._stalled() else None)

    def _stalled(self) -> bool:
        """Return whether, with many snapshots taken, the last four rounds came no nearer to spanning the flows."""
        gaps = self.state.gaps
        if len(self.state.parameters) <= _STALLED_AFTER or len(gaps) < 8:
            return False
        return min(gaps[-4:]) > 0.9 * min(gaps[:-4])

    def collect(self, candidates: Array) -> str | None:
        """Solve what is pending, and then explore the `candidates`. Return why it stopped early, if it did."""
        while not (reason := self.exhausted()):
            pending = self.state.pending
            gaps = self.state.gaps
            room = self._room()
            if len(pending):
                self._add(pending[:room], exploring=False, pending=pending[room:])
                continue
            if gaps and gaps[-1] <= _SPANNED * self.options.tol:
                break
            values = self._farthest(candidates, room)
            if not len(values):
                break
            self._add(values, exploring=True, pending=pending)
        self.check_some_converged()
        self.save()
        return reason

    def _room(self) -> int:
        """Return how many snapshots the next round may take. The very first is alone, to learn how long one takes."""
        state = self.state
        if not state.full_seconds:
            return 1
        count = len(state.parameters)
        wanted = max(_LEAST_ROUND, self.pool.size, count // _GROWTH)
        affordable = self.clock.left(SURVEY) / (2 * np.mean(state.full_seconds))
        return int(np.clip(affordable, 1, min(wanted, self.options.max_snapshots - count)))

    def _farthest(self, candidates: Array, count: int) -> Array:
        """Return up to `count` of the `candidates` that are far from every sample that has been tried."""
        state = self.state
        candidates = candidates[self.unseen(candidates, state.pending)]
        tried = np.vstack([state.parameters, *state.failures])
        return candidates[self.model.case.parameters.farthest(candidates, tried, count)]

    def _guesses(self, values: Array) -> list[Array | None]:
        """Return flows interpolated between the snapshots, or None for each sample if those are not safe starts."""
        state = self.state
        if not state.gaps or state.gaps[-1] >= _GUESSABLE or state.stability.branching:
            return [None] * len(values)
        count, m = state.parameters.shape
        shares = Interpolant(self.model.case.parameters, state.parameters, np.eye(count), stretch=np.full(m, m**-0.5))
        return list(shares(values) @ state.snapshots.states)

    def _tasks(self, values: Array) -> list[FullTask]:
        """Return the full solves at some samples. The first snapshot has no limit of time."""
        state = self.state
        seconds = self.clock.left(SURVEY) if len(state.parameters) else np.inf
        guesses = self._guesses(values)
        tasks = [
            FullTask(point, self.full_tol, guess=guesses[row], seconds=seconds) for row, point in enumerate(values)
        ]
        return self.sharing(tasks, lambda number: state.snapshots.states[number])

    def _add(self, values: Array, *, exploring: bool, pending: Array) -> None:
        """Take snapshots at `values`, and leave those `pending`. If it is `exploring`, record how new they were."""
        state = self.state
        tasks = self._tasks(values)
        solved = self.in_parallel(_solve, [(task, self.tolerance) for task in tasks])
        snapshots = Snapshots.joined([state.snapshots, *(one.snapshot for one in solved if one.snapshot)])
        output_sizes = state.output_sizes
        for one in solved:
            if one.output_sizes:
                output_sizes = output_sizes.including(one.output_sizes)
        gaps = state.gaps
        old = len(state.parameters)
        if exploring and 0 < old < len(snapshots.parameters):
            gaps = [*gaps, self._gap(snapshots, old)]
        log = self.logged(tasks, [one.flow for one in solved], [one.seconds for one in solved])
        self.update(snapshots=snapshots, pending=pending, gaps=gaps, output_sizes=output_sizes, **log)
        remark = f", the latest {gaps[-1]:.1e} from the others' span" if gaps else ""
        self.report(f"full solves: {len(snapshots.parameters)}{remark}", None)

    def _gap(self, snapshots: Snapshots, old: int) -> float:
        """Return the largest relative distance of the new snapshots from the span of the first `old` ones."""
        scales = sizes(self.model, snapshots)
        largest = 0.0
        for name, rows in fields_of(self.model, snapshots).items():
            scaled = rows / self.model.case.layout.column(scales, name)[:, None]
            (triangle,) = linalg.qr(scaled.T, mode="r", overwrite_a=True)
            outside_the_span = triangle[old : len(rows), old:]
            largest = max(largest, float(norm(outside_the_span, axis=0).max()))
        return largest
