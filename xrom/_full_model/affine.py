"""The full model of an affine case. Its mesh stays put, and each sample's data are sums of fixed terms."""

from functools import cached_property

import numpy as np

from .._case.case import Weights
from .._case.results import reported_gradients
from .._fem.equations import Data
from .._outputs.forms import OutputForm, output_form
from .._types import Array
from .model import FullModel


class AffineModel(FullModel):
    @cached_property
    def forms(self) -> dict[str, OutputForm]:
        """Each raw output as a form in the velocity and the pressure, by name."""
        return {name: output_form(self.equations, output) for name, output in self.case.outputs.items()}

    def batch_data(self, values: Array) -> list[Data]:
        weights = self.case.weights(values)
        return [self.equations.data(weights.at(row)) for row in range(len(values))]

    def raw_outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        return self._raw_outputs(self.case.weights(values), velocity, pressure)

    def _raw_outputs(self, weights: Weights, velocity: Array, pressure: Array, about: Array | None = None) -> Array:
        """Return the raw outputs (B, outputs), with any wall shear linearised `about` a velocity."""
        result = np.empty((len(velocity), len(self.forms)))
        about = velocity if about is None else about
        for column, form in enumerate(self.forms.values()):
            result[:, column] = form.values(self.equations, weights, velocity, pressure, about)
        return result

    def output_gradients(self, point: Array, velocity: Array, pressure: Array) -> Array:
        """The residual and the outputs are quadratic, so central differences along the flow's tangent are exact."""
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
