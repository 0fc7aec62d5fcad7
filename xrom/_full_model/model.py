"""The full model of one case: its discretisation, built when first needed, and its solves."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._case.case import Case
from .._case.results import reported, reported_gradients
from .._errors import XromError, check_integer, warn
from .._fem.admissible import viscosity_faults
from .._fem.equations import Data, Equations
from .._fem.space import Space
from .._mesh.mesh import Mesh
from .._motion.motion import FoldError, Motion
from .._runtime.memory import machine_memory
from .._runtime.parallel import MOST_WORKERS
from .._runtime.threads import Item, Result, serial_blas, thread_map
from .._types import Array
from .anchors import AnchorStore
from .nonlinear import Flow, FullTask, failed_flow, solve_flow
from .saddle import Factor, Saddle


class FullModel(ABC):
    """The finite-element model of one case. A subclass says how the parameters give a sample's data and outputs.

    Throughout, `point` (m,) is one sample of the parameters, and `values` (B, m) is a batch of them. A velocity or a
    pressure is a vector of unknowns, and a batch of flows has one in each row.
    """

    def __init__(self, case: Case, space: Space | None = None) -> None:
        self.case = case
        self._space = space
        self._memory_budget = np.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.case,)  # A worker rebuilds the rest faster than it could receive it.

    @abstractmethod
    def batch_data(self, values: Array) -> list[Data]:
        """Return each sample's equations, viscosity, boundary values and load. A mesh that folds is a `FoldError`."""

    @abstractmethod
    def raw_outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        """Return the outputs (B, outputs) at unit density and gauge pressure. The samples' `data` may save work."""

    @abstractmethod
    def _raw_slopes(
        self, point: Array, parameter: int, data: Data, velocity: Array, pressure: Array, factor: Factor
    ) -> Array:
        """Return the raw outputs' derivatives (outputs,) by one parameter. `factor` is Newton's matrix at the flow."""

    @property
    def memory(self) -> float:
        """The bytes within which its solves and anchors must stay."""
        return min(self._memory_budget, machine_memory())

    @contextmanager
    def within_memory(self, budget: float) -> Iterator[None]:
        """Within the block, solve no more at once, and keep no more anchors, than fit in `budget` bytes."""
        self._memory_budget = budget
        try:
            yield
        finally:
            self._memory_budget = np.inf

    @cached_property
    def space(self) -> Space:
        """The finite elements on the unmoved mesh."""
        return self._space or Space(self.case.mesh, self.case.axisymmetric)

    @cached_property
    def equations(self) -> Equations:
        """The discrete equations on the unmoved mesh."""
        return Equations(self.case, self.space)

    @cached_property
    def saddle(self) -> Saddle:
        """The direct solver of the linearised equations on the unmoved mesh."""
        return Saddle(self.equations)

    @cached_property
    def anchors(self) -> AnchorStore:
        """The factorised Newton matrices that nearby flows share."""
        return AnchorStore(self)

    @cached_property
    def motion(self) -> Motion:
        """How the parameters move the mesh."""
        return Motion(self.space, self.case.parameters, self.case.shape)

    def saddle_of(self, data: Data) -> Saddle:
        """Return the direct solver on a sample's own shape."""
        return Saddle(data.equations, self.saddle.pattern) if self.case.moves else self.saddle

    def space_at(self, point: Array) -> Space:
        """Return the finite elements on a sample's own shape. A mesh that folds is a `FoldError`."""
        return self.motion.moved(point) if self.case.moves else self.space

    def nodes(self, values: Array) -> Array:
        """Return the nodes (B, nodes, dimension) of each sample's own shape."""
        if self.case.moves:
            return self.motion.nodes(values)
        return np.broadcast_to(self.case.mesh.nodes, (len(values), *self.case.mesh.nodes.shape))

    def mean_mesh(self, values: Array) -> Mesh:
        """Return the mesh of the samples' mean shape."""
        return self.motion.mean_mesh(values) if self.case.moves else self.case.mesh

    def folds(self, point: Array) -> bool:
        """Return whether a sample's shape turns any cell inside out."""
        try:
            self.space_at(point)
        except FoldError:
            return True
        return False

    def faults(self, values: Array, extrapolate: bool) -> dict[int, str]:
        """Return the rows of `values` that cannot be solved, each with the reason."""
        faults = self.case.parameters.faults(values, extrapolate)
        if extrapolate and self.case.parameters.faults(values, most=1):
            return viscosity_faults(self.case, self.space, values) | faults
        return faults

    def checked(self, mu: Any, extrapolate: bool) -> tuple[Array, bool]:
        """Return a user's parameters as values that can all be solved, and whether they had a batch axis."""
        values, batched = self.case.parameters.batch(mu, extrapolate)
        if extrapolate and (faults := self.faults(values, extrapolate)):
            row = min(faults)
            raise XromError(f"Sample {row}: {faults[row]}" if batched else faults[row])
        return values, batched

    def data(self, point: Array) -> Data:
        """Return one sample's equations, viscosity, boundary values and load."""
        return self.batch_data(point[None])[0]

    def solve(self, task: FullTask) -> Flow:
        """Solve for one flow. It does not converge if the mesh folds or the data are not finite."""
        with serial_blas():
            try:
                data = self.data(task.point)
            except FoldError:
                return failed_flow(self.equations)
            if not all(np.isfinite(part).all() for part in (data.boundary, data.load, data.viscosity)):
                return failed_flow(self.equations)
            nearby_anchor = None if task.near is None else self.anchors.at(*task.near)
            return solve_flow(self.saddle_of(data), data, task, nearby_anchor)

    def outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        """Return the outputs (B, outputs) as users see them."""
        return reported(self.case, values, self.raw_outputs(values, velocity, pressure, data))

    def output_gradients(self, point: Array, velocity: Array, pressure: Array) -> Array:
        """Return the derivatives (outputs, m) of one converged flow's outputs, as users see them, by the parameters."""
        data = self.data(point)
        factor = self.saddle_of(data).newton(data, velocity)
        slopes = np.empty((len(self.case.outputs), len(point)))
        for parameter in range(len(point)):
            slopes[:, parameter] = self._raw_slopes(point, parameter, data, velocity, pressure, factor)
        raw = self.raw_outputs(point[None], velocity[None], pressure[None], [data])
        return reported_gradients(self.case, point[None], raw, slopes[None])[0]


def timed_solve(model: FullModel, task: FullTask) -> tuple[Flow, float]:
    """Return one full solve and its seconds, not counting the set-up. This is a task for a pool."""
    _ = model.saddle
    start = time.perf_counter()
    return model.solve(task), time.perf_counter() - start


def is_long(model: FullModel, solves: int) -> bool:
    """Return whether so many full solves will take seconds."""
    return solves * model.case.mesh.nodes.size * (1 if model.case.dimension == 2 else 5) > 200_000


def solves_that_fit(model: FullModel) -> int:
    """Return how many full solves can run at once. With the anchors they take up to three quarters of the memory."""
    return max(1, int((0.75 * model.memory - model.anchors.most_bytes) / model.saddle.pattern.solve_bytes))


def side_by_side(model: FullModel, function: Callable[[Any, Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run tasks that may each factorise a matrix, on as many threads as there is memory for."""
    _ = model.anchors  # made here, not by each thread
    return thread_map(partial(function, model), items, solves_that_fit(model))


def workers_that_fit(model: FullModel, workers: int) -> int:
    """Return how many of the `workers` have the memory for a full solve, and warn if that is fewer."""
    if check_integer("workers", workers, 1, MOST_WORKERS) == 1 or workers <= (most := solves_that_fit(model)):
        return workers
    warn(
        f"Each full solve takes about {model.saddle.pattern.solve_bytes / 1e9:.2g} GB, and there are "
        f"{model.memory / 1e9:.3g} GB. So it gets {most} worker(s), not {workers}."
    )
    return most
