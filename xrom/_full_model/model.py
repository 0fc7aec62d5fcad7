"""The full model of one case: its discretisation, built when first needed, and its solves."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._case.case import Case, Weights
from .._case.results import reported, reported_gradients
from .._errors import XromError, check_integer, warn
from .._fem.admissible import viscosity_faults
from .._fem.equations import Data, Equations
from .._fem.space import Space
from .._mesh.mesh import Mesh
from .._outputs.forms import OutputForm, output_form
from .._runtime.memory import machine_memory
from .._runtime.parallel import MOST_WORKERS
from .._runtime.threads import Item, Result, serial_blas, thread_map
from .._types import Array
from .anchors import Anchor, AnchorStore
from .nonlinear import Flow, FullTask, solve_flow
from .saddle import Saddle


class FullModel:
    def __init__(self, case: Case, space: Space | None = None) -> None:
        self.case = case
        self._space = space
        self._memory_budget = np.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.case,)  # A worker rebuilds the rest faster than it could receive it.

    @property
    def memory(self) -> float:
        """The bytes within which its solves and anchors must stay."""
        return min(self._memory_budget, machine_memory())

    @contextmanager
    def within_memory(self, budget: float) -> Iterator[None]:
        """In the block, it solves no more at once, and keeps no more anchors, than fit in so many bytes."""
        self._memory_budget = budget
        try:
            yield
        finally:
            self._memory_budget = np.inf

    @cached_property
    def space(self) -> Space:
        return self._space or Space(self.case.mesh, self.case.axisymmetric)

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.case, self.space)

    @cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.equations)

    def saddle_of(self, data: Data) -> Saddle:
        """On the sample's own shape."""
        return self.saddle

    def space_at(self, point: Array) -> Space:
        return self.space

    def nodes(self, values: Array) -> Array:
        """(B, nodes, dimension)"""
        return np.broadcast_to(self.case.mesh.nodes, (len(values), *self.case.mesh.nodes.shape))

    def mean_mesh(self, values: Array) -> Mesh:
        return self.case.mesh

    def folds(self, point: Array) -> bool:
        return False

    @cached_property
    def forms(self) -> dict[str, OutputForm]:
        return {name: output_form(self.equations, output) for name, output in self.case.outputs.items()}

    def faults(self, values: Array, extrapolate: bool) -> dict[int, str]:
        """Why rows of `values` (B, m) cannot be solved."""
        faults = self.case.parameters.faults(values, extrapolate)
        if extrapolate and self.case.parameters.faults(values, most=1):
            return viscosity_faults(self.case, self.space, values) | faults
        return faults

    def checked(self, mu: Any, extrapolate: bool) -> tuple[Array, bool]:
        """A user's parameters as values (B, m) that can all be solved, and whether they had a batch axis."""
        values, batched = self.case.parameters.batch(mu, extrapolate)
        if extrapolate and (faults := self.faults(values, extrapolate)):
            row = min(faults)
            raise XromError(f"Sample {row}: {faults[row]}" if batched else faults[row])
        return values, batched

    def batch_data(self, values: Array) -> list[Data]:
        weights = self.case.weights(values)
        return [self.equations.data(weights.at(row)) for row in range(len(values))]

    def data(self, point: Array) -> Data:
        return self.batch_data(point[None])[0]

    @cached_property
    def anchors(self) -> AnchorStore:
        return AnchorStore(self)

    def nearby_anchor(self, task: FullTask) -> Anchor | None:
        return None if task.near is None else self.anchors.at(*task.near)

    def solve(self, task: FullTask) -> Flow:
        with serial_blas():
            return solve_flow(self.saddle, self.data(task.point), task, self.nearby_anchor(task))

    def raw_outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        """(B, outputs), for a batch with one sample in each row. Its `data` may save work."""
        return self._raw_outputs(self.case.weights(values), velocity, pressure)

    def _raw_outputs(self, weights: Weights, velocity: Array, pressure: Array, about: Array | None = None) -> Array:
        """They are quadratic once the shear is linearised."""
        result = np.empty((len(velocity), len(self.forms)))
        about = velocity if about is None else about
        for column, form in enumerate(self.forms.values()):
            result[:, column] = form.values(self.equations, weights, velocity, pressure, about)
        return result

    def outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        return reported(self.case, values, self.raw_outputs(values, velocity, pressure, data))

    def output_gradients(self, point: Array, velocity: Array, pressure: Array) -> Array:
        """(outputs, m). Residual and outputs are quadratic, so central differences along a tangent are exact."""
        case = self.case
        equations = self.equations
        weights = case.weights(point[None])
        factor = self.saddle.factor(self.data(point).viscosity, velocity, newton=True)
        gradients = np.empty((len(self.forms), len(point)))
        for parameter, length in enumerate(np.ptp(case.parameters.bounds, axis=1) / 8):
            step = case.weight_slopes(point[None], parameter, length)
            du = case.boundary.combine(step.boundary[0])
            dp = np.zeros_like(pressure)
            ends = {sign: weights.moved(step, sign) for sign in (1, -1)}
            for _ in range(4):
                ahead, behind = (
                    equations.residual(equations.data(end.at(0)), velocity + sign * du, pressure + sign * dp)
                    for sign, end in ends.items()
                )
                correction = factor.solve((ahead[0] - behind[0]) / 2, (ahead[1] - behind[1]) / 2)
                du = du - correction[0]
                dp = equations.normalize(dp - correction[1])
            high, low = (
                self._raw_outputs(end, (velocity + sign * du)[None], (pressure + sign * dp)[None], velocity[None])[0]
                for sign, end in ends.items()
            )
            gradients[:, parameter] = (high - low) / (2 * length)
        raw = self._raw_outputs(weights, velocity[None], pressure[None])
        return reported_gradients(case, point[None], raw, gradients[None])[0]


def timed_solve(model: FullModel, task: FullTask) -> tuple[Flow, float]:
    """One full solve and its seconds, as a task for a pool."""
    _ = model.saddle
    start = time.perf_counter()
    return model.solve(task), time.perf_counter() - start


def is_long(model: FullModel, solves: int) -> bool:
    """Whether they will take seconds."""
    return solves * model.case.mesh.nodes.size * (1 if model.case.dimension == 2 else 5) > 200_000


def solves_that_fit(model: FullModel) -> int:
    """At once. With the anchors they take up to three quarters of the memory."""
    return max(1, int((0.75 * model.memory - model.anchors.most_bytes) / model.saddle.pattern.solve_bytes))


def side_by_side(model: FullModel, function: Callable[[Any, Item], Result], items: Sequence[Item]) -> list[Result]:
    """Tasks that may each factorise a matrix, on as many threads as there is memory for."""
    _ = model.anchors  # made here, not by each thread
    return thread_map(partial(function, model), items, solves_that_fit(model))


def workers_that_fit(model: FullModel, workers: int) -> int:
    """For processes that solve in full."""
    if check_integer("workers", workers, 1, MOST_WORKERS) == 1 or workers <= (most := solves_that_fit(model)):
        return workers
    warn(
        f"Each full solve takes about {model.saddle.pattern.solve_bytes / 1e9:.2g} GB, and there are "
        f"{model.memory / 1e9:.3g} GB. So it gets {most} worker(s), not {workers}."
    )
    return most
