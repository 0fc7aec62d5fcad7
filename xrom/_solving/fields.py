"""Where a batch of flows gets its numbers: from full flows, from reduced coefficients, or from a mix."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from .._case.results import reported, reported_gradients
from .._full.model import FullModel
from .._full.nonlinear import Flow
from .._online.outputs import Outputs
from .._online.solve import dense_chunks, vector_chunks
from .._online.system import System
from .._records.trained import Trained
from .._types import Array, DeviceArray

Sampling = Callable[[Array], Array]
"""A linear map that picks from rows of full vectors what is wanted of them."""


def everything(vectors: Array) -> Array:
    """The sampling that keeps every unknown."""
    return vectors


class Fields(Protocol):
    """Every method gives one row for each sample, NaN for those that failed."""

    coefficients: DeviceArray

    def take(self, rows: Array) -> "Fields": ...

    def host_coefficients(self) -> Array: ...

    def velocity(self, sampling: Sampling) -> Array: ...

    def pressure(self, sampling: Sampling) -> Array: ...

    def outputs(self) -> Array: ...

    def gradients(self) -> Array: ...


class FullFields:
    coefficients = None

    def __init__(self, model: FullModel, values: Array, flows: list[Flow]) -> None:
        self._model, self._values, self._flows = model, values, flows

    def take(self, rows: Array) -> "FullFields":
        return FullFields(self._model, self._values[rows], [self._flows[row] for row in rows])

    def host_coefficients(self) -> Array:
        return np.zeros((len(self._flows), 0))

    def velocity(self, sampling: Sampling) -> Array:
        return sampling(np.array([flow.velocity for flow in self._flows]).reshape(-1, self._model.equations.n_velocity))

    def pressure(self, sampling: Sampling) -> Array:
        return sampling(np.array([flow.pressure for flow in self._flows]).reshape(-1, self._model.equations.n_pressure))

    def outputs(self) -> Array:
        return self._model.outputs(self._values, self.velocity(everything), self.pressure(everything))

    def gradients(self) -> Array:
        result = np.full((len(self._flows), len(self._model.case.outputs), self._values.shape[1]), np.nan)
        for row, flow in enumerate(self._flows):
            if flow.converged:
                result[row] = self._model.output_gradients(self._values[row], flow.velocity, flow.pressure)
        return result


class ReducedFields:
    def __init__(
        self,
        trained: Trained,
        outputs: Outputs,
        values: Array,
        coefficients: DeviceArray,
        known_outputs: Array | None = None,
    ) -> None:
        self._known_outputs = known_outputs
        self._trained, self._outputs, self._values, self.coefficients = trained, outputs, values, coefficients
        self._system, self._backend = outputs.system, outputs.system.backend

    def take(self, rows: Array) -> "ReducedFields":
        with self._backend.scope():
            x = self._backend.xp.take(self.coefficients, self._backend.indices(rows), axis=0)
        known = None if self._known_outputs is None else self._known_outputs[rows]
        return ReducedFields(self._trained, self._outputs, self._values[rows], x, known)

    def _chunked(
        self,
        function: Callable[[Array, DeviceArray], DeviceArray],
        chunks: Callable[[System, int], list[slice]],
        *shape: int,
    ) -> Array:
        if 0 in (len(self._values), *shape):
            return np.zeros((len(self._values), *shape))

        def run(chunk: slice) -> Array:
            with self._backend.small_work():  # BLAS rounds differently on other numbers of threads.
                return self._backend.download(function(self._values[chunk], self.coefficients[chunk, ...]))

        with self._backend.scope():
            return np.concatenate(self._backend.map(run, chunks(self._system, len(self._values))), dtype=float)

    def host_coefficients(self) -> Array:
        with self._backend.scope():
            return np.asarray(self._backend.download(self.coefficients), dtype=float)

    @cached_property
    def velocity_coefficients(self) -> Array:
        """The coefficients of [lifts, Z], on the host."""
        return np.hstack([self._trained.case.weights(self._values).boundary, self.host_coefficients()])

    @cached_property
    def pressure_coefficients(self) -> Array:
        system, weights = self._system, self._trained.case.weights
        return self._chunked(
            lambda values, x: system.pressure(system.samples(weights(values)), x), vector_chunks, system.pressure_modes
        )

    def velocity(self, sampling: Sampling) -> Array:
        return self.velocity_coefficients @ sampling(self._trained.bases.velocity)

    def pressure(self, sampling: Sampling) -> Array:
        return self.pressure_coefficients @ sampling(self._trained.bases.pressure)

    def outputs(self) -> Array:
        if self._known_outputs is not None:
            return self._known_outputs.copy()
        return reported(self._trained.case, self._values, self._raw_outputs())

    def _raw_outputs(self) -> Array:
        case = self._trained.case
        return self._chunked(
            lambda values, x: self._outputs.values(case.weights(values), x), vector_chunks, len(case.outputs)
        )

    def gradients(self) -> Array:
        case = self._trained.case
        raw = self._chunked(
            lambda values, x: self._outputs.gradients(case, values, x),
            dense_chunks,
            len(case.outputs),
            self._values.shape[1],
        )
        return raw if case.reports_raw else reported_gradients(case, self._values, self._raw_outputs(), raw)


class MixedFields:
    """The `reduced` fields, with the samples marked in `replaced` taken from `full`, in order."""

    def __init__(self, reduced: Fields, replaced: Array, full: Fields) -> None:
        self._reduced, self._replaced, self._full = reduced, replaced, full
        self.coefficients = reduced.coefficients

    def take(self, rows: Array) -> "MixedFields":
        place_in_full = np.cumsum(self._replaced) - 1
        replaced = self._replaced[rows]
        return MixedFields(self._reduced.take(rows), replaced, self._full.take(place_in_full[rows[replaced]]))

    def host_coefficients(self) -> Array:
        return self._reduced.host_coefficients()

    def _merged(self, get: Callable[[Fields], Array]) -> Array:
        result = get(self._reduced)
        result[self._replaced] = get(self._full)
        return result

    def velocity(self, sampling: Sampling) -> Array:
        return self._merged(lambda fields: fields.velocity(sampling))

    def pressure(self, sampling: Sampling) -> Array:
        return self._merged(lambda fields: fields.pressure(sampling))

    def outputs(self) -> Array:
        return self._merged(lambda fields: fields.outputs())

    def gradients(self) -> Array:
        return self._merged(lambda fields: fields.gradients())
