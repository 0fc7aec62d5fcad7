"""The flows and outputs that a cubature model's unknowns stand for."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._case.unknowns import VELOCITY
from ..._records.cubature import Cubature
from ..._types import Array, DeviceArray
from ..fields import ReducedFields
from .engine import Engine


class CubatureFields(ReducedFields):
    def __init__(
        self,
        trained: Cubature,
        engine: Engine,
        host_engine: Callable[[], Engine],
        values: Array,
        coefficients: DeviceArray,
        known_outputs: Array | None = None,
    ) -> None:
        super().__init__(trained, engine.backend, values, coefficients, known_outputs)
        self._trained = trained
        self._engine = engine
        self._host_engine = host_engine
        self._projection = engine.projection

    def _like(self, values: Array, coefficients: DeviceArray, known_outputs: Array | None) -> "CubatureFields":
        return CubatureFields(self._trained, self._engine, self._host_engine, values, coefficients, known_outputs)

    @cached_property
    def _both_coefficients(self) -> list[Array]:
        def both(values: Array, x: DeviceArray) -> Array:
            inputs = self._projection.expander.inputs(values)
            velocity, modes = self._projection.expanded(inputs, self._backend.download(x))
            return np.hstack([velocity, self._engine.outputs.pressure(inputs, velocity, modes)])

        split = len(self._bases.velocity)
        return np.split(self._chunked(both, self._engine.chunks, split + len(self._bases.pressure)), [split], axis=1)

    @property
    def velocity_coefficients(self) -> Array:
        return self._both_coefficients[0]

    @property
    def pressure_coefficients(self) -> Array:
        return self._both_coefficients[1]

    def basis_coefficients(self, name: str) -> Array:
        return self.velocity_coefficients if name == VELOCITY else self.pressure_coefficients

    def _raw_outputs(self) -> Array:
        def outputs(values: Array, x: DeviceArray) -> Array:
            inputs = self._projection.expander.inputs(values)
            raw = self._engine.read(inputs, x).raw_outputs
            return raw + 0 * self._backend.download(x[:, :1])  # A failure stays NaN.

        return self._chunked(outputs, self._engine.chunks, len(self._case.outputs))

    def _raw_gradients(self) -> Array:
        engine = self._host_engine()
        shape = (len(self._case.outputs), self._values.shape[1])

        def gradients(values: Array, x: DeviceArray) -> Array:
            host = np.asarray(self._backend.download(x), dtype=float)[0]
            return engine.gradients(values[0], host)[None] if np.isfinite(host).all() else np.full((1, *shape), np.nan)

        return self._chunked(gradients, lambda count: [slice(row, row + 1) for row in range(count)], *shape)
