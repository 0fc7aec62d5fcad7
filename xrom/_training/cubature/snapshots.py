"""Snapshots that fill the box, until the span of the earlier ones holds the latest."""

import time
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._errors import counted
from ..._fem.data import Data
from ..._full_model.model import timed_solve
from ..._full_model.nonaffine import NonAffineModel
from ..._full_model.nonlinear import Flow, FullTask
from ..._full_model.scales import OutputSizes, Scales
from ..._numerics.pod import distances_from_span
from ..._reduced.cubature.guess import Interpolant
from ..._types import Array
from ..checkpoint import Snapshots, SnapshotState
from ..clock import SURVEY
from ..run import TrainingRun
from ..stages import share_of_decades
from .neighbours import REACH, STEP, neighbours_of, with_neighbours

_LEAST_ROUND = 4  # the fewest snapshots that a round adds
_AT_THE_FACES = 16  # snapshots
_GROWTH = 6  # A round adds one snapshot for each this many that there are.
_SPANNED = 0.1  # times the tolerance: the gap that ends exploring, if two rounds in a row are within it
_GUESSABLE = 0.05  # a gap below which an interpolated flow is a safe start
_BESIDE_THE_FLOW = 50  # times its stresses. A larger pressure must be resolved more finely, or it drives the flow.
_FINEST = 1e-7  # of a pressure: the least that it is resolved beside, however slow the flow
_LEAST_PRESSURE = 0.01  # times those stresses. A smaller one is resolved as if it were this large.
_FIT = 4e8  # bytes, for the examples and the Gram matrix of the weights' fit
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
    flow, seconds = timed_solve(model, task)
    if not flow.converged:
        return _Solved(flow, seconds)
    scales = Scales(model, tol)
    data = model.data(task.point).at(flow.state)
    start = time.perf_counter()
    neighbours = neighbours_of(model, task.point, data, flow.state)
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
    return norm(model.case.layout.velocity(snapshots.states), axis=1)


def at_rest(model: NonAffineModel, snapshots: Snapshots) -> bool:
    """Return whether a pressure holds the fluid still in all the snapshots."""
    return bool((speeds_of(model, snapshots) < snapshots.least_speeds).all())


def sizes(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return what each field of each snapshot must be resolved beside: (snapshots, unknowns)."""
    layout = model.case.layout
    fields = fields_of(model, snapshots.states)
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
        case = self.model.case
        vectors = snapshots * (1 + len(case.parameters.names))
        # The snapshots with their neighbours, the copies of those in the PODs, the screen's adjoints and work vectors.
        flows = 8.0 * (5 * vectors + 1500 + 28 * len(case.outputs)) * case.layout.size
        return self.solver_memory() + flows + _FIT * min(1, vectors / 300) ** 2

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
        snapshots = state.snapshots
        places, states = with_neighbours(parameters, snapshots.parameters, snapshots.states, snapshots.neighbours)
        m = places.shape[1]
        shares = Interpolant(parameters, places, np.eye(len(places)), stretch=np.full(m, m**-0.5))
        return shares(values) @ states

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
        log["derivative_seconds"] = state.derivative_seconds + sum(one.derivative_seconds for one in solved)
        self.update(snapshots=snapshots, pending=pending, gaps=gaps, output_sizes=output_sizes, **log)
        remark = f", the latest {gaps[-1]:.1e} from the others' span" if gaps else ""
        done = share_of_decades(gaps[-1], _SPANNED * self.options.tol) if gaps else None
        self.report(f"{counted(len(snapshots.parameters), 'full solve')}{remark}", done)

    def _gap(self, snapshots: Snapshots, old: int) -> float:
        """Return the largest relative distance of the new snapshots from the first `old` ones and their derivatives."""
        layout = self.model.case.layout
        scales = sizes(self.model, snapshots)
        derivatives = np.nan_to_num((snapshots.neighbours[:old] - snapshots.states[:old, None]) * (REACH / STEP))
        of_derivatives = fields_of(self.model, derivatives)
        largest = 0.0
        for name, rows in fields_of(self.model, snapshots.states).items():
            own_scales = layout.column(scales, name)[:, None]
            scaled = rows / own_scales
            scaled_derivatives = (of_derivatives[name] / own_scales[:old, None]).reshape(-1, rows.shape[1])
            gaps = distances_from_span(
                scaled[old:], np.vstack([scaled[:old], scaled_derivatives]), _SPANNED * self.tolerance
            )
            largest = max(largest, float(gaps.max()))
        return largest
