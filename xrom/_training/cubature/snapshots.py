"""Snapshots that fill the box, until the span of the earlier ones holds the latest."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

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
_LEAST_PRESSURE = 0.01  # times those stresses. A smaller one is resolved as if it were this large.
_ROWS_FOR_EACH_SNAPSHOT = 30
_STALLED_AFTER = 256  # snapshots


class _Solved(NamedTuple):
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
    velocity = flow.velocity[None]
    pressure = flow.pressure[None]
    scales = Scales(model, tol)
    data = model.data(task.point).at(flow.velocity)
    snapshot = Snapshots(
        parameters=values,
        velocity=velocity,
        pressure=pressure,
        raw_outputs=np.nan_to_num(model.raw_outputs(values, velocity, pressure, [data])),
        least_speeds=np.array([data.least_speed]),
        stresses=np.array([scales.typical_pressure(data, flow.velocity)]),
    )
    return _Solved(flow, seconds, snapshot, scales.outputs(values, velocity, pressure, [data]))


def pressures_of(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return the snapshots' pressures. In an enclosed flow their mean is zero over the unmoved mesh, not their own."""
    return model.equations.normalize(snapshots.pressure)


def at_rest(snapshots: Snapshots) -> bool:
    """Return whether a pressure holds the fluid still in all the snapshots."""
    return bool((norm(snapshots.velocity, axis=1) < snapshots.least_speeds).all())


def sizes(model: NonAffineModel, snapshots: Snapshots) -> Array:
    """Return what each snapshot's velocity and pressure must be resolved beside: (snapshots, 2)."""
    speeds = np.maximum(norm(snapshots.velocity, axis=1), snapshots.least_speeds)
    pressures = norm(pressures_of(model, snapshots)[:, :: model.case.pressure_width], axis=1)
    beside = np.inf if at_rest(snapshots) else _BESIDE_THE_FLOW * snapshots.stresses
    pressures = pressures.clip(_LEAST_PRESSURE * snapshots.stresses, np.maximum(beside, 1e-7 * pressures))
    found = np.column_stack([speeds, pressures])
    return np.where(found > 0, found, np.where(found.any(axis=0), found.max(axis=0), 1))


class Collector(TrainingRun[SnapshotState]):
    model: NonAffineModel

    def memory(self, snapshots: int) -> float:
        equations = self.model.equations
        flows = 8.0 * (5 * snapshots + 400) * (equations.n_velocity + equations.n_pressure)
        # The fit of the cubature holds its rows twice as they grow, in float32.
        rows = 2 * 4.0 * (_ROWS_FOR_EACH_SNAPSHOT * snapshots + 576) * self.model.space.volume.size
        return self.solver_memory() + flows + rows

    def exhausted(self) -> str | None:
        count = len(self.state.parameters)
        gaps = self.state.gaps
        stalled = count > _STALLED_AFTER and len(gaps) >= 8 and min(gaps[-4:]) > 0.9 * min(gaps[:-4])
        return self.over_budget() or ("stalled" if stalled else None)

    def collect(self, candidates: Array) -> str | None:
        """Solve what is pending, and then explore. Returns why it stopped early, if it did."""
        while not (reason := self.exhausted()):
            count = len(self.state.parameters)
            pending = self.state.pending
            gaps = self.state.gaps
            room = min(max(_LEAST_ROUND, self.pool.size, count // _GROWTH), self.options.max_snapshots - count)
            room = self._affordable(room)
            if len(pending):
                self._add(pending[:room], exploring=False, pending=pending[room:])
            elif (gaps and gaps[-1] <= _SPANNED * self.options.tol) or not len(
                values := self._farthest(candidates, room)
            ):
                break
            else:
                self._add(values, exploring=True, pending=pending)
        self.check_some_converged()
        self.save()
        return reason

    def _affordable(self, count: int) -> int:
        seconds = self.state.full_seconds
        if not seconds:
            return 1
        return int(np.clip(self.clock.left(SURVEY) / (2 * np.mean(seconds)), 1, count))

    def _farthest(self, candidates: Array, count: int) -> Array:
        parameters = self.model.case.parameters
        state = self.state
        candidates = candidates[self.unseen(candidates, state.pending)]
        chosen = list[int]()
        tried = np.vstack([state.parameters, *state.failures])
        gaps = parameters.distances(candidates, tried).min(axis=1, initial=np.inf)
        for _ in range(min(count, len(candidates))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, parameters.distances(candidates, candidates[chosen[-1:]])[:, 0])
            gaps[chosen[-1]] = -1
        return candidates[chosen]

    def _tasks(self, values: Array) -> list[FullTask]:
        state = self.state
        guesses = [None] * len(values)
        if state.gaps and state.gaps[-1] < _GUESSABLE and not state.stability.branching:
            count, m = state.parameters.shape
            shares = Interpolant(self.model.case.parameters, state.parameters, np.eye(count), np.full(m, m**-0.5))
            guesses = list(
                np.hstack([shares(values) @ field for field in (state.snapshots.velocity, state.snapshots.pressure)])
            )
        seconds = self.clock.left(SURVEY) if len(state.parameters) else np.inf
        tasks = [
            FullTask(point, self.full_tol, guess=guess, seconds=seconds)
            for point, guess in zip(values, guesses, strict=True)
        ]
        return self.sharing(tasks, lambda i: state.snapshots.velocity[i])

    def _add(self, values: Array, *, exploring: bool, pending: Array) -> None:
        state = self.state
        tasks = self._tasks(values)
        solved = self.in_parallel(_solve, [(task, self.tolerance) for task in tasks])
        flows, seconds, parts, output_sizes = zip(*solved, strict=True)
        snapshots = Snapshots(*map(np.concatenate, zip(state.snapshots, *filter(None, parts), strict=True)))
        gaps = state.gaps
        old = len(state.parameters)
        if exploring and 0 < old < len(snapshots.parameters):
            gaps = [*gaps, self._gap(snapshots, old)]
        self.update(
            snapshots=snapshots,
            pending=pending,
            gaps=gaps,
            output_sizes=reduce(OutputSizes.including, filter(None, output_sizes), state.output_sizes),
            **self.logged(tasks, flows, seconds),
        )
        miss = f", the latest {gaps[-1]:.1e} from the others' span" if gaps else ""
        self.report(f"full solves: {len(snapshots.parameters)}{miss}", None)

    def _gap(self, snapshots: Snapshots, old: int) -> float:
        """Return the largest relative distance of the new snapshots from the span of the first `old` ones."""
        fields = (snapshots.velocity, pressures_of(self.model, snapshots))
        largest = 0.0
        for rows, size in zip(fields, sizes(self.model, snapshots).T, strict=True):
            triangle = linalg.qr((rows / size[:, None]).T, mode="r", overwrite_a=True)[0][: len(rows)]
            largest = max(largest, float(norm(triangle[old:, old:], axis=0).max()))
        return largest
