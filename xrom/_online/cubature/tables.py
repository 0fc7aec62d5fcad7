"""The bases and the case at some quadrature points, on a backend."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import Layout
from ..._numerics.tensors import namespace
from ..._physics.case_at_points import CaseAtPoints
from ..._physics.integrands import stacked
from ..._physics.points import Displacement, Setting
from ..._physics.term import Values
from ..._types import AnyArray, Array, DeviceArray

ByUnknown = dict[str, DeviceArray]
"""For each unknown by name, an array (B, rows of its basis): its coefficients, or its rows of a residual."""


class Inputs(NamedTuple):
    """What the parameters decide, on the host. One sample in each row."""

    values: Array  # (B, m)
    motion: Array  # (B, motion terms): the displacements' coefficients
    lifts: Array  # (B, lifts): the coefficients of the given velocities, and then of each scalar's given values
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
        self._kinds = {name: type(field) for name, field in values.items()}
        self._shapes: dict[str, list[Any]] = {
            name: [None if part is None else part.shape for part in field] for name, field in values.items()
        }
        # For each unknown, (rows, its components * points): the values, then the gradients, and so on.
        self.tables = {name: backend.upload(by_sample(stacked([field]))) for name, field in values.items()}

    def _first_parts(self, name: str, count: int) -> DeviceArray:
        """Return one unknown's table of only its first parts: 1 gives the values, and 2 adds the gradients."""
        columns = sum(math.prod(shape[:-2]) * shape[-1] for shape in self._shapes[name][:count] if shape)
        return self.tables[name][:, :columns]

    @property
    def tests(self) -> dict[str, DeviceArray]:
        """Each unknown's table of values and gradients, by which its rows are tested."""
        return {name: self._first_parts(name, 2) for name in self.tables}

    @property
    def columns(self) -> Layout:
        """Where each unknown's components lie among the features."""
        return Layout({name: table.shape[1] for name, table in self.tests.items()})

    def _by_component(self, name: str, table: DeviceArray) -> DeviceArray:
        """Return some of one unknown's columns (B, components * points) as (components, B, points)."""
        points = self._shapes[name][0][-1]
        split = self._xp.reshape(table, (table.shape[0], table.shape[1] // points, points))
        result: DeviceArray = self._xp.permute_dims(split, (1, 0, 2))
        return result

    def _field(self, name: str, coefficients: DeviceArray) -> Any:
        found = self._by_component(name, coefficients @ self.tables[name])
        parts = list[DeviceArray | None]()
        start = 0
        for shape in self._shapes[name]:
            if shape is None:
                parts.append(None)
                continue
            end = start + math.prod(shape[:-2])
            parts.append(self._xp.reshape(found[start:end, ...], (*shape[:-2], *found.shape[1:])))
            start = end
        return self._kinds[name](*parts)

    def combined(self, coefficients: Mapping[str, DeviceArray], names: Iterable[str] | None = None) -> Values:
        """Return the fields at the points that have these `coefficients`: all that it has, or some `names`."""
        return {name: self._field(name, coefficients[name]) for name in (self.tables if names is None else names)}

    def value(self, name: str, coefficients: DeviceArray) -> DeviceArray:
        """Return one unknown's values (components, B, points), without its gradient."""
        return self._by_component(name, coefficients @ self._first_parts(name, 1))

    def tested_source(self, name: str, source: DeviceArray) -> DeviceArray:
        """Return a weighted `source` (components, B, points), tested with each row of one unknown's basis."""
        return by_sample(source) @ self._first_parts(name, 1).T


def by_sample(components: AnyArray) -> AnyArray:
    """Return a table (components, B, points) as (B, components * points)."""
    xp = namespace(components)
    count, samples, points = components.shape
    return xp.reshape(xp.permute_dims(components, (1, 0, 2)), (samples, count * points))


def used_features(weights: Array) -> int:
    """Return how many features have any `weights` (..., features, columns), up to the last that does.

    Leaving out the rest saves a fifth of the work.
    """
    has_weights = weights.any(axis=-1).reshape(-1, weights.shape[-2]).any(axis=0)
    return int(np.flatnonzero(has_weights).max(initial=0)) + 1


Test = Callable[[DeviceArray], ByUnknown]
"""Turns the features (B, components * points) of an integrand into the rows of a residual."""


def exact_test(modes: Modes, columns: Layout) -> Test:
    """Return the test with each row of some `modes`. `columns` says where each unknown's features lie."""
    tests = modes.tests
    return lambda features: {name: columns.part(features, name) @ table.T for name, table in tests.items()}


def fitted_test(backend: Backend, weights: Array, rows: Layout, blocks: Sequence[tuple[str, ...]]) -> Test:
    """Return what stands in for the test on the whole mesh: `weights` (features, rows) on a few points' features.

    The rows of each of the `blocks` of unknowns read one run of the features.
    """
    products = []
    for block in blocks:
        own = np.hstack([rows.part(weights, name) for name in block])
        run = slice(int(own.any(axis=1).argmax()), used_features(own))
        products.append((run, backend.upload(own[run]), Layout({name: rows.sizes[name] for name in block})))

    def test(features: DeviceArray) -> ByUnknown:
        result = ByUnknown()
        for run, table, layout in products:
            result |= layout.parts(features[:, run] @ table)
        return result

    return test


class Tests(NamedTuple):
    """What turns an integrand at some points into the rows of the equations, and into the forces."""

    equations: Test
    reactions: Test
    are_fitted: bool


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
        moved = (None if part is None else weights @ part for part in self.motion)
        return self.at_points.geometry(inputs.values, Displacement(*moved))

    @property
    def exact_tests(self) -> Tests:
        """The tests with the bases themselves."""
        columns = self.modes.columns
        return Tests(exact_test(self.modes, columns), exact_test(self.reactions, columns), are_fitted=False)

    def setting(self, inputs: Inputs) -> Setting:
        """Return some samples' geometry and data at the points."""
        return self.at_points.with_data(inputs.values, self.geometry(inputs))
