"""The full model of one case: its discretisation, built when first needed, and its solves."""

from functools import cached_property
from typing import Any

import numpy as np

from .._case.case import Case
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
        self.space = space or Space(case.mesh)

    def __reduce__(self) -> tuple[Any, ...]:
        return FullModel, (self.case,)  # A worker rebuilds the rest faster than it could receive it.

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.case, self.space)

    @cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.equations)

    @cached_property
    def forms(self) -> dict[str, OutputForm]:
        return {name: output_form(self.equations, output) for name, output in self.case.outputs.items()}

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
