"""The full model of one case: its discretisation, built when first needed, and its solves."""

import time
from functools import cached_property
from typing import Any

import numpy as np

from .._case.case import Case
from .._errors import XromError
from .._fem.admissible import viscosity_faults
from .._fem.equations import Equations
from .._fem.outputs import OutputForm, output_form
from .._fem.space import Space
from .._threads import serial_blas
from .._types import Array
from .nonlinear import Flow, solve_flow
from .saddle import Saddle


class FullModel:
    def __init__(self, case: Case, space: Space | None = None) -> None:
        self.case = case
        self._space = space

    def __reduce__(self) -> tuple[Any, ...]:
        return FullModel, (self.case,)  # A worker rebuilds the rest faster than it could receive it.

    @cached_property
    def space(self) -> Space:
        return self._space or Space(self.case.mesh)

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.case, self.space)

    @cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.equations)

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

    def solve(
        self, point: Array, tol: float, guess: Array | None = None, method: str = "auto", budget: int = 0
    ) -> Flow:
        with serial_blas():
            data = self.equations.data(self.case.weights(point[None]).at(0))
            return solve_flow(self.saddle, data, tol, method, budget, guess)

    def output_gradients(self, point: Array, velocity: Array, pressure: Array) -> Array:
        """(outputs, m). Residual and outputs are quadratic, so central differences along a tangent are exact."""
        case, equations = self.case, self.equations
        weights = case.weights(point[None]).at(0)
        factor = self.saddle.factor(equations.data(weights).viscosity, velocity, newton=True)
        gradients = np.empty((len(self.forms), len(point)))
        for parameter, length in enumerate(np.ptp(case.parameters.bounds, axis=1) / 8):
            step = case.weight_slopes(point[None], parameter, length).at(0)
            du, dp = case.boundary.combine(step.boundary), np.zeros_like(pressure)
            ends = {sign: weights.moved(step, sign) for sign in (1, -1)}
            for _ in range(4):
                ahead, behind = (
                    equations.residual(equations.data(end), velocity + sign * du, pressure + sign * dp)
                    for sign, end in ends.items()
                )
                correction = factor.solve((ahead[0] - behind[0]) / 2, (ahead[1] - behind[1]) / 2)
                du, dp = du - correction[0], equations.normalize(dp - correction[1])
            for row, form in enumerate(self.forms.values()):
                values = [form.value(equations, end, velocity + s * du, pressure + s * dp) for s, end in ends.items()]
                gradients[row, parameter] = (values[0] - values[1]) / (2 * length)
        return gradients


def timed_solve(model: FullModel, task: tuple[Array, float, Array | None]) -> tuple[Flow, float]:
    """One full solve and its seconds, as a task for a pool."""
    _ = model.saddle
    start = time.perf_counter()
    return model.solve(*task), time.perf_counter() - start
