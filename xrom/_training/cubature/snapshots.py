"""Snapshots that fill the box, until the span of the earlier ones holds the latest."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.unknowns import PRESSURE, SWIRL, VELOCITY
from ..._errors import counted
from ..._fem.data import Data
from ..._fem.transport_data import LEAST_VARIATION
from ..._full_model.factor import Factor
from ..._full_model.model import timed_solve
from ..._full_model.nonaffine import NonAffineModel
from ..._full_model.nonlinear import Flow, FullTask
from ..._full_model.scales import OutputSizes, Scales
from ..._numerics.pod import distances_from_span
from ..._runtime.spilling import resident_bytes, spillable
from ..._runtime.threads import slices
from ..._types import Array
from ..adjoints import projection_counts
from ..checkpoint import Snapshots, SnapshotState
from ..clock import SURVEY
from ..run import TrainingRun
from ..stages import share_of_decades
from .neighbours import REACH, STEP, interpolated_states, neighbours_of

_LEAST_ROUND = 4  # the fewest snapshots that a round adds
_AT_THE_FACES = 16  # snapshots
_GROWTH = 6  # A round adds one snapshot for each this many that there are.
_SPANNED = 0.1  # times the tolerance: the gap that ends exploring, if two rounds in a row are within it
_GUESSABLE = 0.05  # a gap below which an interpolated flow is a safe start
_BESIDE_THE_FLOW = 50  # times its stresses. A larger pressure must be resolved more finely, or it drives the flow.
_FINEST = 1e-7  # of a pressure: the least that it is resolved beside, however slow the flow
_LEAST_PRESSURE = 0.01  # times those stresses. A smaller one is resolved as if it were this large.
_FIT = 2e9  # bytes, for the features and the Gram matrices of the largest fit,
_VECTORS_OF_THAT = 1250  # which so many snapshots and neighbours may need
MOST_ANCHORS = 16  # of the screen
_FOR_EACH_MODE = 3  # vectors, while the bases are made
_MOST_MODES = 500
_WORK_VECTORS = 150
_NUMBERS_AT_ONCE = 2**20
_STALLED_AFTER = 128  # snapshots


class _Solved(NamedTuple):
    """One full solve. It has a snapshot and the outputs' sizes if it converged."""

    flow: Flow
    seconds: float
    snapshot: Snapshots | None = None
    output_sizes: OutputSizes | None = None
    derivative_seconds: float = 0.0


def _solve(model: NonAffineModel, item: tuple[FullTask, float]) -> _Solved:
    """Solve in full at one sample, and measure the flow as a snapshot. This is a task for a pool."""
    task, tol = item
    latest = deque[Factor](maxlen=1)  # From a good guess, the solve's own factorisation serves the neighbours too.
    flow, seconds = timed_solve(model, task if task.guess is None else task._replace(on_factor=latest.append))
    if not flow.converged:
        return _Solved(flow, seconds)
    scales = Scales(model, tol)
    data = model.data(task.point).at(flow.state)
    start = time.perf_counter()
    neighbours = neighbours_of(model, task.point, data, flow.state, latest.pop() if latest else None)
    derivative_seconds = time.perf_counter() - start
    snapshot = snapshot_of(model, scales, task.point, data, flow.state, neighbours)
    output_sizes = scales.outputs(snapshot.parameters, snapshot.states, [data])
    return _Solved(flow, seconds, snapshot, output_sizes, derivative_seconds)


def snapshot_of(
    model: NonAffineModel, scales: Scales, point: Array, data: Data, state: Array, neighbours: Array
) -> Snapshots:
    """Return one flow and its `neighbours` (m, size) as a snapshot."""
    return Snapshots(
        parameters=point[None],
        states=state[None],
        neighbours=neighbours[None],
        raw_outputs=np.nan_to_num(model.raw_outputs(point[None], state[None], [data])),
        least_speeds=np.array([data.least_speed]),
        stresses=np.array([scales.typical_pressure(data, state)]),
    )


def fields_of(model: NonAffineModel, states: Array) -> dict[str, Array]:
    """Return the fields of some `states` by name. An enclosed flow's pressure has zero mean over the unmoved mesh."""
    fields = model.case.layout.parts(states)
    fields[PRESSURE] = model.equations.normalize(fields[PRESSURE])
    return fields


def speeds_of(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return the norm of each snapshot's velocity."""
    return model.case.layout.speeds(snapshots.states)


def at_rest(model: NonAffineModel, snapshots: Snapshots) -> bool:
    """Return whether a pressure holds the fluid still in all the snapshots."""
    return bool((speeds_of(model, snapshots) < snapshots.least_speeds).all())


def sizes(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return what each field of each snapshot must be resolved beside: (snapshots, unknowns)."""
    layout = model.case.layout
    fields = fields_of(model, snapshots.states)
    found = dict(zip(layout.names, layout.magnitudes(layout.joined(fields)).T, strict=True))
    for name in {VELOCITY, SWIRL} & found.keys():
        found[name] = np.maximum(found[name], snapshots.least_speeds)
    for name in model.case.transported:
        found[name] = np.maximum(found[name], LEAST_VARIATION * norm(fields[name], axis=1))
    beside_the_flow = np.inf if at_rest(model, snapshots) else _BESIDE_THE_FLOW * snapshots.stresses
    greatest = np.maximum(beside_the_flow, _FINEST * found[PRESSURE])
    found[PRESSURE] = found[PRESSURE].clip(_LEAST_PRESSURE * snapshots.stresses, greatest)
    table = layout.table(found)
    in_place_of_zero = np.where(table.any(axis=0), table.max(axis=0), 1)
    return np.where(table > 0, table, in_place_of_zero)


def scaled_vectors(
    model: NonAffineModel, snapshots: Snapshots, fields_in: Callable[[slice, Array], dict[str, Array]]
) -> dict[str, Array]:
    """Return each field of the snapshots, and its changes along their derivatives within reach: (B, 1 + m, size).

    They are over the fields' `sizes`. `fields_in` gives the fields of some snapshots' states, each of which is followed
    by its neighbours'.
    """
    layout = model.case.layout
    count, m = snapshots.parameters.shape
    scales = sizes(model, snapshots)
    result = {name: spillable((count, 1 + m, size), model.memory) for name, size in layout.sizes.items()}
    for rows in slices(count, _NUMBERS_AT_ONCE // ((1 + m) * layout.size)):
        states = np.concatenate([snapshots.states[rows, None], snapshots.neighbours[rows]], axis=1)
        for name, field in fields_in(rows, states.reshape(-1, layout.size)).items():
            vectors = field.reshape(len(states), 1 + m, -1)
            vectors[:, 1:] -= vectors[:, :1]
            vectors[:, 1:] *= REACH / STEP
            vectors[np.isnan(vectors).any(axis=2)] = 0  # Such a neighbour was not found.
            np.divide(vectors, layout.column(scales, name)[rows, None, None], out=result[name][rows])
    return result


class Collector(TrainingRun[SnapshotState]):
    """The training run of a case that is not affine, which spreads snapshots over the box."""

    model: NonAffineModel

    def memory(self, snapshots: int) -> float:
        case = self.model.case
        vectors = snapshots * (1 + len(case.parameters.names))
        each = 8.0 * case.layout.size
        # The snapshots with their neighbours, and a copy; the screen's adjoints in both precisions; and the bases.
        of_snapshots = 2 * resident_bytes(vectors * each, self.model.memory)
        adjoints = MOST_ANCHORS * (len(case.outputs) + sum(projection_counts(1, case.scalars).values()))
        of_adjoints = 1.5 * resident_bytes(adjoints * each, self.model.memory)
        of_bases = (_FOR_EACH_MODE * min(vectors, _MOST_MODES) + _WORK_VECTORS) * each
        fit = _FIT * min(1, vectors / _VECTORS_OF_THAT) ** 2
        return self.solver_memory() + of_snapshots + of_adjoints + of_bases + fit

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
            if len(gaps) >= 2 and max(gaps[-2:]) <= _SPANNED * self.options.tol:
                break
            values = self._next(candidates, room)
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

    def _next(self, candidates: Array, count: int) -> Array:
        """Return up to `count` new `candidates`. At least half are far from every sample that has been tried.

        Those lie on the box's faces, so once the vertices have had their turn the others are taken as they come.
        """
        state = self.state
        candidates = candidates[self.unseen(candidates, state.pending)]
        tried = np.vstack([state.parameters, *state.failures])
        at_random = candidates[::-1][: count // 2 if len(tried) >= _AT_THE_FACES else 0]
        others = candidates[: len(candidates) - len(at_random)]
        farthest = self.model.case.parameters.farthest(others, tried, count - len(at_random))
        return np.vstack([others[farthest], at_random])

    def _guesses(self, values: Array) -> list[Array | None]:
        """Return flows interpolated between the snapshots, or None for each sample if those are not safe starts."""
        state = self.state
        if not state.gaps or state.gaps[-1] >= _GUESSABLE or state.stability.branching:
            return [None] * len(values)
        return list(self.rough_states(values))

    def rough_states(self, values: Array) -> Array:
        """Return states near the flows at `values` (B, m): between the snapshots, or on a branch the nearest."""
        state = self.state
        parameters = self.model.case.parameters
        if state.stability.branching:
            return state.snapshots.states[Anchors(parameters, state.parameters).nearest(values)]
        return interpolated_states(parameters, state.snapshots, values)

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
        old = len(self.state.parameters)
        tasks = self._tasks(values)
        waiting = list[_Solved]()
        done = 0

        def take_in(solved: _Solved) -> None:
            nonlocal done
            waiting.append(solved)
            end = done + len(waiting)
            if end == len(tasks) or self.is_large:
                gap_from = old if exploring and end == len(tasks) else 0
                self._record(tasks[done:end], waiting, np.vstack([values[end:], pending]), gap_from)
                waiting.clear()
                done = end

        self.in_parallel(_solve, [(task, self.tolerance) for task in tasks], take_in)

    def _record(self, tasks: list[FullTask], solved: list[_Solved], pending: Array, gap_from: int) -> None:
        """Add some full solves to the state. If `gap_from` is not 0, find how new the snapshots after so many are."""
        state = self.state
        new = [one.snapshot for one in solved if one.snapshot]
        snapshots = Snapshots.joined([state.snapshots, *new], self.model.memory)
        output_sizes = state.output_sizes
        for one in solved:
            if one.output_sizes:
                output_sizes = output_sizes.including(one.output_sizes)
        gaps = state.gaps
        if 0 < gap_from < len(snapshots.parameters):
            gaps = [*gaps, self._gap(snapshots, gap_from)]
        log = self.logged(tasks, [one.flow for one in solved], [one.seconds for one in solved])
        log["derivative_seconds"] = state.derivative_seconds + sum(one.derivative_seconds for one in solved)
        self.update(snapshots=snapshots, pending=pending, gaps=gaps, output_sizes=output_sizes, **log)
        remark = f", the latest {gaps[-1]:.1e} from the others' span" if gaps else ""
        done = share_of_decades(gaps[-1], _SPANNED * self.options.tol) if gaps else None
        self.report(f"{counted(len(snapshots.parameters), 'full solve')}{remark}", done)

    def _gap(self, snapshots: Snapshots, old: int) -> float:
        """Return the largest relative distance of the new snapshots from the first `old` ones and their derivatives."""
        largest = 0.0
        for vectors in scaled_vectors(self.model, snapshots, lambda _, states: fields_of(self.model, states)).values():
            others = vectors[:old].reshape(-1, vectors.shape[2])
            largest = max(
                largest, float(distances_from_span(vectors[old:, 0], others, _SPANNED * self.tolerance).max())
            )
        return largest
