"""Borrowing a factorisation: the Newton matrix of a known flow stands in for those of the flows near it."""

import threading
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.linalg import norm

from .._case.anchors import Anchors
from .._case.case import Case
from .._case.sampling import CHECKING, Sampler
from .._fem.data import Data
from .._fem.pattern import Pattern
from .._fem.space import Space
from .._physics.momentum import effective_viscosity
from .._types import Array
from .direct_factor import DirectFactor
from .direct_saddle import equivalent_viscosities
from .saddle import Saddle

_MOST_FLOWS = 24
_MEMORY = 6e8  # bytes for all their factorisations,
_LEAST_FLOWS = 6  # unless that holds fewer than these;
_MOST_MEMORY = 1 / 6  # but never above this part of all the memory
_SAME_FLOW = 1e-10  # a relative difference
_UNEVEN = 0.25  # A local viscosity that is off by more than this share takes a second solve.
_MIXING = 0.03  # Convection spreads a disturbance like a viscosity of this times the speed and the domain's width.


class Model(Protocol):
    """What a known flow needs of the full model, whose own solves may borrow from one."""

    case: Case

    @property
    def memory(self) -> float: ...

    @property
    def space(self) -> Space: ...
    @property
    def pattern(self) -> Pattern: ...
    @property
    def is_iterative(self) -> bool: ...
    def data(self, point: Array) -> Data: ...
    def saddle_of(self, data: Data) -> Saddle: ...


def mixing_viscosity(model: Model, state: Array) -> Array:
    """Return the viscosity (cells,) that would spread a disturbance as much as this flow's convection does."""
    space = model.space
    speeds = norm(model.case.layout.velocity(state).reshape(space.dimension, -1), axis=0)
    central_nodes = space.mesh.cells[:, -1]
    return _MIXING * space.width * speeds[central_nodes]


class KnownFlow:
    """A flow whose Newton matrix stands in for those of nearby flows. It is factorised when first needed, and kept."""

    def __init__(self, model: Model, point: Array, state: Array) -> None:
        self.point = point
        self.state = state
        self._model = model
        self._mixing = mixing_viscosity(model, state)
        self._lock = threading.Lock()
        self._factor: DirectFactor | None = None

    def _factorized(self) -> DirectFactor:
        with self._lock:
            if self._factor is None:
                data = self._model.data(self.point).flow_alone(self.state).at(self.state)
                factor = self._model.saddle_of(data).newton(data, self.state)
                assert isinstance(factor, DirectFactor)
                self._viscosity = data.viscosity
                self._drag = self._drag_of(data)
                self._factor = factor
            return self._factor

    def _drag_of(self, data: Data) -> Array:
        """Return how many times more each cell and each opening holds a flow back than its viscosity alone would."""
        space = self._model.space
        speed = abs(data.layout.velocity(self.state)).max()
        in_cells = (effective_viscosity(data.coefficients, speed, space.width) / data.viscosity).mean(axis=0)
        if data.resistances is None:
            return in_cells
        at_openings = 1 + equivalent_viscosities(space, data.resistances) / data.viscosity.mean()
        return np.concatenate([in_cells, at_openings])

    def shortfalls(self, others: list[Data]) -> Array:
        """Return how many times too short the steps of `solve` may be for some `others`: (B,).

        It allows for their viscosity, but not for their having less porous drag or less resistance than this flow.
        """
        formulas = self._model.case.formulas
        if not (formulas.coefficients or formulas.resistance):
            return np.ones(len(others))
        self._factorized()
        return np.array([(self._drag / self._drag_of(data)).max(initial=1) for data in others])

    def solve(self, others: list[Data], residuals: Array) -> Array:
        """Return about what the Newton matrices of some `others` would give for their `residuals` (B, size).

        Their viscosities differ from this flow's. A factor that is the same everywhere only scales the velocity.
        For the rest, the stresses that are found are divided by the local viscosity, which takes a second solve.
        """
        factor = self._factorized()
        equations = factor.equations
        layout = equations.layout
        own = self._viscosity.mean(axis=0)
        theirs = np.array([data.viscosity.mean(axis=0) for data in others])
        overall = np.exp(np.log(own / theirs).mean(axis=1, keepdims=True))
        steps = factor.solve_rows(layout.velocity(residuals) * overall, layout.pressure(residuals))
        layout.pressure(steps)[...] = equations.normalize(layout.pressure(steps) / overall)

        velocities = layout.velocity(steps)
        excess = (own + self._mixing) / (theirs * overall + self._mixing) - 1
        uneven = np.flatnonzero(abs(excess).max(axis=1) > _UNEVEN)
        if len(uneven):
            loads = np.array([equations.viscous(velocities[row], self._viscosity * excess[row]) for row in uneven])
            velocities[uneven] += layout.velocity(
                factor.solve_rows(loads, np.zeros((len(loads), equations.n_pressure)))
            )
        return steps


class Borrowed:
    """A known flow's factorisation, standing in for a sample's own."""

    def __init__(self, known: KnownFlow, data: Data) -> None:
        self._known = known
        self._data = data

    def solve(self, residual: Array) -> Array:
        """Return about what the sample's own Newton matrix would give for a `residual`."""
        step = self._known.solve([self._data], residual[None])[0]
        velocity = self._data.layout.velocity(step)
        velocity[...] = self._data.equations.free_space.project(velocity)  # The known flow's walls may lie otherwise.
        return step


class KnownFlows:
    """The known flows that were used last, for the error estimates and the snapshots alike."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._kept = dict[bytes, KnownFlow]()
        self._lock = threading.Lock()
        self._known_centers = dict[int, Array]()

    @cached_property
    def _bytes_for_each(self) -> int:
        return 8 * self._model.pattern.tree.entries(symmetric=False) + 1

    @property
    def _count(self) -> int:
        memory = min(max(_MEMORY, _LEAST_FLOWS * self._bytes_for_each), _MOST_MEMORY * self._model.memory)
        return int(np.clip(memory // self._bytes_for_each, 1, _MOST_FLOWS))

    @property
    def most_bytes(self) -> int:
        """The memory that the factorisations take, once all are made. An iterative solver borrows none."""
        return 0 if self._model.is_iterative else self._count * self._bytes_for_each

    def _centers(self) -> Array:
        """Return the centres of the box's parts, one for each flow that may be kept: (count, m)."""
        if self._count not in self._known_centers:
            samples = Sampler(self._model.case, "mixed", 0, stream=CHECKING).draw(512, 1)
            self._known_centers[self._count] = self._model.case.parameters.cluster_centers(samples, self._count)
        return self._known_centers[self._count]

    def at(self, point: Array, state: Array) -> KnownFlow:
        """Return the known flow at a `state`: the one that is kept for its `point`, if that is the same flow."""
        with self._lock:
            known = self._kept.pop(point.tobytes(), None)
            if known is None or not norm(known.state - state) <= _SAME_FLOW * norm(state):
                known = KnownFlow(self._model, point, state)
            self._kept[point.tobytes()] = known
            for key in list(self._kept)[: -self._count]:
                del self._kept[key]
            return known

    def as_anchors(self, points: Array) -> tuple[Anchors, Array]:
        """Return anchors at those of some snapshots' `points` (n, m) that are spread over the box, and their rows."""
        parameters = self._model.case.parameters
        rows = np.unique(Anchors(parameters, points).nearest(self._centers()))
        return Anchors(parameters, points[rows]), rows
