"""Where a batch of flows gets its numbers: from full flows, from reduced coefficients, or from a mix."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np

from .._case.case import Case
from .._case.results import ambient_outputs, reported, reported_gradients
from .._full_model.model import FullModel
from .._full_model.nonlinear import Flow
from .._numerics.direct.solver import SingularError
from .._records.trained import Record
from .._types import Array, DeviceArray
from .engine import Engine

Sampling = Callable[[Array], Array]
"""A linear map that picks from rows of full vectors what is wanted of them."""


def everything(vectors: Array) -> Array:
    """Return the `vectors` as they are. This is the sampling that keeps every unknown."""
    return vectors


class Fields(Protocol):
    """The numbers of a batch of flows. Every method gives one row for each sample, with NaN for those that failed."""

    @property
    def coefficients(self) -> DeviceArray | None:
        """The reduced model's unknowns (B, n) on its device, or None if the flows are the full model's."""

    def take(self, rows: Array) -> "Fields":
        """Return the fields of some samples."""

    def host_coefficients(self) -> Array:
        """Return the `coefficients` on the host. Full flows have none, and give (B, 0)."""

    def masked_coefficients(self, masked: Array) -> DeviceArray | None:
        """Return a copy of the `coefficients`, with NaN for the samples that are `masked` (B,)."""

    def sampled(self, name: str, sampling: Sampling) -> Array:
        """Return a `sampling` of one unknown's vectors. The pressure is over the density, less the `ambient` one."""

    def ambient(self) -> Array:
        """Return the ambient pressure over the density: (B,)."""

    def outputs(self) -> Array:
        """Return the outputs (B, outputs), as users see them."""

    def gradients(self) -> Array:
        """Return the outputs' derivatives by the parameters: (B, outputs, m)."""


class FullFields:
    """The fields of some full solves."""

    coefficients = None

    def __init__(self, model: FullModel, values: Array, flows: list[Flow]) -> None:
        self._model = model
        self._values = values
        self._flows = flows

    def take(self, rows: Array) -> "FullFields":
        return FullFields(self._model, self._values[rows], [self._flows[row] for row in rows])

    def host_coefficients(self) -> Array:
        return np.zeros((len(self._flows), 0))

    def masked_coefficients(self, masked: Array) -> None:
        return None

    def _states(self) -> Array:
        return np.array([flow.state for flow in self._flows]).reshape(-1, self._model.case.layout.size)

    def sampled(self, name: str, sampling: Sampling) -> Array:
        layout = self._model.case.layout
        vectors = [layout.part(flow.state, name) for flow in self._flows]
        return sampling(np.array(vectors).reshape(-1, layout.sizes[name]))

    def ambient(self) -> Array:
        return self._model.case.ambient_pressures(self._values)

    def outputs(self) -> Array:
        return self._model.outputs(self._values, self._states())

    def gradients(self) -> Array:
        result = np.full((len(self._flows), len(self._model.case.outputs), self._values.shape[1]), np.nan)
        for row, flow in enumerate(self._flows):
            if not flow.converged:
                continue
            with suppress(SingularError):  # The flow has no derivative there.
                result[row] = self._model.output_gradients(self._values[row], flow.state)
        return result


class ReducedFields:
    """The fields that a reduced model's unknowns stand for."""

    def __init__(
        self, trained: Record, engine: Engine, values: Array, x: DeviceArray, known_outputs: Array | None = None
    ) -> None:
        self.coefficients = x
        self._trained = trained
        self._case = trained.case
        self._engine = engine
        self._backend = engine.backend
        self._values = values
        self._known_outputs = known_outputs
        self._basis_coefficients = dict[str, Array]()

    def take(self, rows: Array) -> "ReducedFields":
        with self._backend.scope():
            x = self._backend.take_rows(self.coefficients, rows)
        known_outputs = None if self._known_outputs is None else self._known_outputs[rows]
        return ReducedFields(self._trained, self._engine, self._values[rows], x, known_outputs)

    def _in_chunks(
        self, function: Callable[[Array, DeviceArray], Array], chunks: Callable[[int], list[slice]], *shape: int
    ) -> Array:
        """Return the results (B, *shape) of a `function` of the parameters and the unknowns, chunk by chunk."""
        if 0 in (len(self._values), *shape):
            return np.zeros((len(self._values), *shape))

        def run(chunk: slice) -> Array:
            with self._backend.small_work():  # BLAS rounds differently on other numbers of threads.
                return function(self._values[chunk], self.coefficients[chunk, ...])

        with self._backend.scope():
            return np.concatenate(self._backend.map(run, chunks(len(self._values))), dtype=float)

    def host_coefficients(self) -> Array:
        with self._backend.scope():
            return np.asarray(self._backend.download(self.coefficients), dtype=float)

    def masked_coefficients(self, masked: Array) -> DeviceArray:
        with self._backend.scope():
            return self.coefficients * self._backend.upload(np.where(masked, np.nan, 1)[:, None])

    def basis_coefficients(self, name: str) -> Array:
        """Return the coefficients of one unknown's whole basis, on the host."""
        if name not in self._basis_coefficients:
            size = len(self._trained.bases.by_unknown[name])
            find = partial(self._engine.basis_coefficients, name=name)
            self._basis_coefficients[name] = self._in_chunks(find, self._engine.chunks, size)
        return self._basis_coefficients[name]

    def sampled(self, name: str, sampling: Sampling) -> Array:
        return self.basis_coefficients(name) @ sampling(self._trained.bases.by_unknown[name])

    def ambient(self) -> Array:
        return self._case.ambient_pressures(self._values)

    def _raw_outputs(self) -> Array:
        return self._in_chunks(self._engine.raw_outputs, self._engine.chunks, len(self._case.outputs))

    def outputs(self) -> Array:
        if self._known_outputs is not None:
            return self._known_outputs.copy()
        return reported(self._case, self._values, self._raw_outputs())

    def raw_outputs_of(self, case: Case) -> Array:
        """Return the raw outputs as the full model's `case` has them. An older model's include any ambient pressure."""
        shift = ambient_outputs(self._case, self._values) - ambient_outputs(case, self._values)
        return self._raw_outputs() + shift

    def gradients(self) -> Array:
        case = self._case
        shape = (len(case.outputs), self._values.shape[1])
        raw = self._in_chunks(self._engine.raw_gradients, self._engine.gradient_chunks, *shape)
        return raw if case.reports_raw else reported_gradients(case, self._values, self._raw_outputs(), raw)


class MixedFields:
    """The `reduced` fields, with the samples marked in `replaced` taken from `full`, in order."""

    def __init__(self, reduced: Fields, replaced: Array, full: Fields) -> None:
        self._reduced = reduced
        self._replaced = replaced
        self._full = full
        self.coefficients = reduced.coefficients

    def take(self, rows: Array) -> "MixedFields":
        place_in_full = np.cumsum(self._replaced) - 1
        replaced = self._replaced[rows]
        return MixedFields(self._reduced.take(rows), replaced, self._full.take(place_in_full[rows[replaced]]))

    def host_coefficients(self) -> Array:
        return self._reduced.host_coefficients()

    def masked_coefficients(self, masked: Array) -> DeviceArray | None:
        return self._reduced.masked_coefficients(masked)

    def _merged(self, get: Callable[[Fields], Array]) -> Array:
        result = get(self._reduced)
        result[self._replaced] = get(self._full)
        return result

    def sampled(self, name: str, sampling: Sampling) -> Array:
        return self._merged(lambda fields: fields.sampled(name, sampling))

    def ambient(self) -> Array:
        return self._merged(lambda fields: fields.ambient())

    def outputs(self) -> Array:
        return self._merged(lambda fields: fields.outputs())

    def gradients(self) -> Array:
        return self._merged(lambda fields: fields.gradients())
