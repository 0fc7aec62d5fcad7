"""The full model of an affine case. Its mesh stays put, and each sample's data are sums of fixed terms."""

from functools import cached_property, partial

import numpy as np

from .._case.case import Weights
from .._fem.data import Data
from .._numerics.tangent import End
from .._outputs.forms import OutputForm, output_form
from .._types import Array
from .model import FullModel, Neighbour


class AffineModel(FullModel):
    """The full model of an affine case."""

    @cached_property
    def forms(self) -> dict[str, OutputForm]:
        """Each raw output as a form in the velocity and the pressure, by name."""
        return {name: output_form(self.equations, output) for name, output in self.case.outputs.items()}

    def batch_data(self, values: Array) -> list[Data]:
        weights = self.case.weights(values)
        return [Data.affine(self.equations, weights.at(row)) for row in range(len(values))]

    def raw_outputs(self, values: Array, states: Array, data: list[Data] | None = None) -> Array:
        return self._raw_outputs(self.case.weights(values), states, about=states)

    def _raw_outputs(self, weights: Weights, states: Array, about: Array) -> Array:
        """Return the raw outputs (B, outputs), with any wall shear linearised `about` other states."""
        result = np.empty((len(states), len(self.forms)))
        for column, form in enumerate(self.forms.values()):
            result[:, column] = form.values(self.equations, weights, states, about)
        return result

    def output_slopes(self, point: Array, data: Data, state: Array) -> Array:
        weights = self.case.weights(point[None]).at(0)
        slopes = [form.slope(self.equations, weights, state) for form in self.forms.values()]
        return np.array(slopes).reshape(len(slopes), len(state))

    def _neighbours(self, point: Array, parameter: int, data: Data, state: Array) -> list[End[Neighbour]]:
        def outputs(weights: Weights, moved: Array) -> Array:
            return self._raw_outputs(weights, moved[None], about=state[None])[0]

        ends = []
        for weights, lengths, factors in self.case.weights_stencil(point[None], np.array([parameter])):
            neighbour = Neighbour(Data.affine(self.equations, weights.at(0)), partial(outputs, weights))
            ends.append(End(neighbour, lengths[0], factors[0]))
        return ends
