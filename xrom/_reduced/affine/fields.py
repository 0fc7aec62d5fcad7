"""The flows and outputs that the coefficients of an affine case's model stand for."""

from functools import cached_property, partial

import numpy as np

from ..._case.unknowns import VELOCITY
from ..._online.affine.outputs import Outputs
from ..._records.trained import Trained
from ..._types import Array, DeviceArray
from ..fields import ReducedFields
from .solving import dense_chunks, vector_chunks


class InterpolatedFields(ReducedFields):
    def __init__(
        self,
        trained: Trained,
        outputs: Outputs,
        values: Array,
        coefficients: DeviceArray,
        known_outputs: Array | None = None,
    ) -> None:
        super().__init__(trained, outputs.system.backend, values, coefficients, known_outputs)
        self._trained = trained
        self._outputs = outputs
        self._system = outputs.system

    def _like(self, values: Array, coefficients: DeviceArray, known_outputs: Array | None) -> "InterpolatedFields":
        return InterpolatedFields(self._trained, self._outputs, values, coefficients, known_outputs)

    @cached_property
    def velocity_coefficients(self) -> Array:
        return np.hstack([self._case.weights(self._values).boundary, self.host_coefficients()])

    @cached_property
    def pressure_coefficients(self) -> Array:
        system = self._system
        weights = self._case.weights
        download = self._backend.download
        return self._chunked(
            lambda values, x: download(system.pressure(system.samples(weights(values)), x)),
            partial(vector_chunks, system),
            system.pressure_modes,
        )

    def basis_coefficients(self, name: str) -> Array:
        return self.velocity_coefficients if name == VELOCITY else self.pressure_coefficients

    def _raw_outputs(self) -> Array:
        case = self._case
        download = self._backend.download
        return self._chunked(
            lambda values, x: download(self._outputs.values(case.weights(values), x)),
            partial(vector_chunks, self._system),
            len(case.outputs),
        )

    def _raw_gradients(self) -> Array:
        case = self._case
        download = self._backend.download
        return self._chunked(
            lambda values, x: download(self._outputs.gradients(case, values, x)),
            partial(dense_chunks, self._system),
            len(case.outputs),
            self._values.shape[1],
        )
