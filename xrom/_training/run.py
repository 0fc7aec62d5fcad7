"""One run of training, of either kind: its options, workers, budgets and saved state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from .._case.sampling import Sampler
from .._errors import XromError, warn
from .._full_model.model import FullModel, changing_over, side_by_side, solves_that_fit
from .._full_model.nonlinear import Flow, FullTask
from .._full_model.scales import Scales
from .._options import DEFAULTS, TOLERANCE
from .._records.arrays import Stability
from .._runtime.parallel import Pool
from .._runtime.threads import Item, Result, collected, thread_count
from .._types import Array
from .checkpoint import Checkpoint, Progress
from .clock import SEARCH, Clock
from .options import Options
from .stages import Narrator

MOST_FAILURES = 20
_LARGE = 50_000  # unknowns
_FOR_THE_SOLVER = 0.75  # the most of the memory that the direct solver may take
_HELD_AFTER = 4  # iterative solves' memory: the tables of the mesh, and what the allocator keeps
_PROGRAM = 3e8  # bytes, for Python and the libraries

Saved = TypeVar("Saved", bound=Progress)


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What a run works with."""

    model: FullModel
    options: Options
    sampler: Sampler
    pool: Pool
    report: Narrator
    checkpoint: Checkpoint
    clock: Clock


def _snapshot_tol(tol: float, *, for_outputs: bool) -> float:
    """Return the tolerance of the full solves, for a model whose own is `tol`."""
    for_the_flow = np.clip(1e-4 * tol, 1e-12, DEFAULTS.tol)
    if not for_outputs:
        return float(for_the_flow)
    return float(min(for_the_flow, max(1e-10, 1e-6 * tol)))  # An output may be a small difference of large terms.


def kept_bytes(model: FullModel) -> float:
    """Return about the memory of the factorisations that a training keeps."""
    if model.is_iterative:
        return 0.0
    kept_factors = 3 if model.case.moves else 2  # Stokes's, Poisson's and the elastic body's
    return kept_factors * 8 * model.pattern.tree.entries(symmetric=True) + model.known_flows.most_bytes


def solver_for_training(model: FullModel) -> AbstractContextManager[None]:
    """Return a block in which the model solves iteratively, if only that leaves a training room. It says so."""
    if model.is_iterative or model.case.linear_solver == "direct":
        return nullcontext()
    room = _FOR_THE_SOLVER * model.memory - _PROGRAM
    if not model.iterative_bytes <= room < kept_bytes(model) + model.direct_bytes:
        return nullcontext()
    warn(changing_over("Training", model.memory, model.iterative_bytes))
    return model.solving_iteratively()


class TrainingRun(ABC, Generic[Saved]):
    """The state of one training, and the resources that it works with. A subclass knows how to take snapshots."""

    def __init__(self, resources: Resources, state: Saved) -> None:
        self.model = resources.model
        self.options = resources.options
        self.sampler = resources.sampler
        self.state = state
        self.pool = resources.pool
        self.report = resources.report
        self.clock = resources.clock
        self._checkpoint = resources.checkpoint
        tol = self.options.tol
        self.by_eta = self.options.preset == "paper"  # whether trials are judged by the paper's indicator
        self.full_tol = _snapshot_tol(tol, for_outputs=not self.by_eta)
        self.tolerance = TOLERANCE if self.by_eta else tol  # for the error estimates
        self.is_large = self.model.case.layout.size >= _LARGE  # whether each snapshot is worth a checkpoint
        self.scales = Scales(self.model, self.tolerance)

    @abstractmethod
    def memory(self, snapshots: int) -> float:
        """Return about how many bytes training takes at its peak, if it finishes with so many snapshots."""

    @abstractmethod
    def exhausted(self) -> str | None:
        """Return why no more snapshots can be taken, as a key of `STOPS`, or None if they can."""

    def update(self, **changes: Any) -> None:
        """Change some fields of the state, and write the checkpoint if that is due."""
        has_new_solves = len(changes.get("full_seconds", ())) > len(self.state.full_seconds)
        self.state = replace(self.state, **changes)
        if has_new_solves and self.is_large:
            self.save()
        else:
            self._checkpoint.offer(self.state)

    def save(self) -> None:
        """Write the checkpoint now."""
        self._checkpoint.write(self.state)

    def in_parallel(
        self,
        function: Callable[[Any, Item], Result],
        items: list[Item],
        on_result: Callable[[Result], None] | None = None,
    ) -> list[Result]:
        """Return function(full model, item) for each item, on the user's workers if there are any, or on threads.

        `on_result` is given each in turn, as soon as it is there.
        """
        if self.pool.has_workers:
            return collected(self.pool.map(function, items), on_result)
        return side_by_side(self.model, function, items, on_result)

    def sharing(self, tasks: list[FullTask], state_of: Callable[[int], Array]) -> list[FullTask]:
        """Return the `tasks`, with those in 3-D that have a guess set to try a snapshot's factorisation first.

        `state_of` gives a snapshot's state by its number.
        """
        points = self.state.parameters
        case = self.model.case
        if case.dimension == 2 or self.model.is_iterative or not len(points):
            return tasks
        anchors, rows = self.model.known_flows.as_anchors(points)
        nearest = rows[anchors.nearest(np.array([task.point for task in tasks]))]
        return [
            task if task.guess is None else task._replace(near=(points[number], state_of(number)))
            for task, number in zip(tasks, nearest.tolist(), strict=True)
        ]

    def solver_memory(self) -> float:
        """Return about how many bytes the full model takes at its peak, whatever the number of snapshots."""
        model = self.model
        threads = min(thread_count(), solves_that_fit(model))
        own = _PROGRAM + kept_bytes(model) + threads * model.solve_bytes
        return float(own + self.pool.local_processes * (_PROGRAM + model.solve_bytes))

    def memory_after(self) -> float:
        """Return about how many bytes are still held when the model is finished, with one full solve."""
        case = self.model.case
        vectors = len(self.state.parameters) * (3 if case.affine else 2 + len(case.parameters.names))
        solves = _HELD_AFTER if self.model.is_iterative else 1
        return _PROGRAM + kept_bytes(self.model) + solves * self.model.solve_bytes + 8.0 * vectors * case.layout.size

    def over_budget(self) -> str | None:
        """Return which budget forbids another snapshot, as a key of `STOPS`. There is always time for one."""
        count = len(self.state.parameters)
        if len(self.state.failures) >= MOST_FAILURES + count // 4:
            return "failures"
        if count == 0:
            return None
        if count >= self.options.max_snapshots:
            return "snapshots"
        if self.memory(count + 1) > self.options.memory_bytes:
            return "memory"
        return "time" if self.clock.left(SEARCH) <= 0 else None

    def check_some_converged(self) -> None:
        """Refuse to go on if there is no snapshot at all."""
        if not len(self.state.parameters):
            raise XromError(
                f"The full model converged at none of the {len(self.state.failures)} samples tried. "
                "The flow may not be steady there: raise the viscosity, or refine the mesh."
            )

    def logged(self, tasks: list[FullTask], flows: Sequence[Flow], seconds: Sequence[float]) -> dict[str, Any]:
        """Return the changes to the state that these full solves make, but for their snapshots."""
        state = self.state
        points = np.array([task.point for task in tasks])
        had_time = np.array(seconds) < [task.seconds for task in tasks]
        failed = had_time & [not flow.converged for flow in flows]
        if not state.failures and (stall := next((flow.why_not for flow in flows if flow.why_not), "")):
            warn(f"A full solve did not converge, and training goes on without it. {stall}")
        changes: dict[str, Any] = {
            "failures": state.failures + points[failed].tolist(),
            "full_seconds": [*state.full_seconds, *seconds],
        }
        if any(flow.branching for flow in flows) and not state.stability.branching:
            changes["stability"] = replace(Stability.unsurveyed(points.shape[1]), branching=True)
        return changes

    def unseen(self, values: Array, pending: Array) -> Array:
        """Return the rows of `values` that are not `pending`, repeat no earlier row, and have had no full solve."""
        seen = {point.tobytes() for point in (*pending, *self.state.parameters, *np.array(self.state.failures))}
        rows = []
        for row, point in enumerate(values):
            if point.tobytes() not in seen:
                seen.add(point.tobytes())
                rows.append(row)
        return np.array(rows, dtype=int)
