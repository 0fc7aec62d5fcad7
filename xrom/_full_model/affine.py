"""The full model of an affine case. Its mesh stays put, and each sample's data are sums of fixed terms."""

from functools import cached_property

import numpy as np

from .._case.case import Weights
from .._fem.equations import Data
from .._outputs.forms import OutputForm, output_form
from .._types import Array
from .model import FullModel
from .saddle import Factor
from .tangent import Stencil, flows_along_tangent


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

    def _raw_slopes(
        self, point: Array, parameter: int, data: Data, velocity: Array, pressure: Array, factor: Factor
    ) -> Array:
        """Return the derivatives by a long central difference.

        That is exact, as the residual and the outputs are quadratic in the flow and the weights.
        """
        length = np.ptp(self.case.parameters.bounds[parameter]) / 8
        weights = self.case.weights(point[None])
        step = self.case.weight_slopes(point[None], parameter, length)
        ends = Weights(*(np.vstack([here + change, here - change]) for here, change in zip(weights, step, strict=True)))
        stencil = Stencil(
            data=[self.equations.data(ends.at(row)) for row in range(2)],
            lengths=np.array([length, -length]),
            weights=np.array([0.5, -0.5]) / length,
        )
        velocities, pressures = flows_along_tangent(factor, stencil, velocity, pressure)
        return stencil.weights @ self._raw_outputs(ends, velocities, pressures, about=np.array([velocity, velocity]))
