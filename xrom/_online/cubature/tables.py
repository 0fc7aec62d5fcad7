"""The bases and the case at some quadrature points, on a backend."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import Layout
from ..._physics.integrands import Values
from ..._physics.points import CaseAtPoints, Displacement, Setting
from ..._physics.term import Field
from ..._types import Array, DeviceArray

ByUnknown = dict[str, DeviceArray]
"""For each unknown by name, an array (B, rows of its basis): its coefficients, or its rows of a residual."""


class Inputs(NamedTuple):
    """What the parameters decide, on the host. One sample in each row."""

    values: Array  # (B, m)
    motion: Array  # (B, motion terms): the displacements' coefficients
    lifts: Array  # (B, lifts): the coefficients of the given velocities
    turns: Array  # (B, turning nodes, dimension, dimension): their projectors, less the identity
    described: Array  # (B,): whether the model is known to represent the sample's shape and data

    def at(self, rows: Array | slice) -> "Inputs":
        """Return the inputs of some of the samples."""
        return Inputs(*(part[rows] for part in self))


class Modes:
    """The rows of some unknowns' bases, at some points."""

    def __init__(self, backend: Backend, values: Values) -> None:
        """Upload the bases' `values`, in which a row takes the place of a sample."""
        self._xp = backend.xp
        self._tables = {
            name: Field(backend.upload(field.value), backend.upload(field.gradient)) for name, field in values.items()
        }

    def combined(self, coefficients: Mapping[str, DeviceArray]) -> Values:
        """Return the fields at the points that have these `coefficients`."""
        return {
            name: Field(coefficients[name] @ table.value, coefficients[name] @ table.gradient)
            for name, table in self._tables.items()
        }

    def value(self, name: str, coefficients: DeviceArray) -> DeviceArray:
        """Return one unknown's values (components, B, points), without its gradient."""
        return coefficients @ self._tables[name].value

    def tested_source(self, name: str, source: DeviceArray) -> DeviceArray:
        """Return a weighted `source` (components, B, points), tested with each row of one unknown's basis."""
        rows: DeviceArray = self._xp.sum(source @ self._tables[name].value.mT, axis=0)
        return rows

    def tested(self, factors: Values) -> ByUnknown:
        """Return a residual with these `factors`, tested with each row of the bases."""
        rows = {}
        for name, table in self._tables.items():
            of_flux = self._xp.sum(factors[name].gradient @ table.gradient.mT, axis=(0, 1))
            rows[name] = self.tested_source(name, factors[name].value) + of_flux
        return rows

    def flattened(self, name: str) -> DeviceArray:
        """Return one unknown's values and then its gradients, as one matrix (rows, their components * points)."""
        xp = self._xp
        table = stacked(xp, self._tables[name])
        components, rows, points = table.shape
        matrix: DeviceArray = xp.reshape(xp.permute_dims(table, (1, 0, 2)), (rows, components * points))
        return matrix


def stacked(xp: Any, field: Field) -> DeviceArray:
    """Return the components of a `field`'s value and then those of its gradient: (all of those, B, points)."""
    components, dimension, *rest = field.gradient.shape
    table: DeviceArray = xp.concat([field.value, xp.reshape(field.gradient, (components * dimension, *rest))])
    return table


def features(xp: Any, names: Sequence[str], integrand: Values) -> DeviceArray:
    """Return every component of an `integrand` for the unknowns with these `names`: (B, components * points)."""
    parts = []
    for name in names:
        for table in integrand[name]:
            *components, samples, points = range(table.ndim)
            by_sample = xp.permute_dims(table, (samples, *components, points))
            parts.append(xp.reshape(by_sample, (by_sample.shape[0], math.prod(by_sample.shape[1:]))))
    joined: DeviceArray = xp.concat(parts, axis=1)
    return joined


class FittedTests:
    """What stands in for testing an integrand on the whole mesh: weights on its features at a few points."""

    def __init__(self, backend: Backend, names: Sequence[str], weights: Array, rows: Layout) -> None:
        """Upload the `weights` (features, rows) on the integrand of the unknowns with these `names`."""
        self._xp = backend.xp
        self._names = names
        # The last features may have no weights. Leaving those out saves a fifth of the work.
        self._used = int(np.flatnonzero(weights.any(axis=1)).max(initial=0)) + 1
        self._weights = backend.upload(weights[: self._used])
        self._rows = rows

    def tested(self, factors: Values) -> ByUnknown:
        """Return the rows of a residual that has these `factors`."""
        return self.of_features(features(self._xp, self._names, factors))

    def of_features(self, table: DeviceArray) -> ByUnknown:
        """Return the rows of a residual, from a `table` (B, features)."""
        return self._rows.parts(table[:, : self._used] @ self._weights)


class Tests(NamedTuple):
    """What turns an integrand at some points into the rows of the equations, and into the forces."""

    equations: Modes | FittedTests
    reactions: Modes | FittedTests


class Tables(NamedTuple):
    """The case, the bases and the motion at some quadrature points."""

    at_points: CaseAtPoints
    modes: Modes
    reactions: Modes  # the velocities whose residual gives the forces and moments
    motion: Displacement | None  # each term's

    def geometry(self, inputs: Inputs) -> Setting:
        """Return some samples' geometry at the points."""
        if self.motion is None:
            return self.at_points.geometry(inputs.values, None)
        weights = self.at_points.device.upload(inputs.motion)
        return self.at_points.geometry(inputs.values, Displacement(*(weights @ part for part in self.motion)))

    def setting(self, inputs: Inputs) -> Setting:
        """Return some samples' geometry and data at the points."""
        return self.at_points.with_data(inputs.values, self.geometry(inputs))
