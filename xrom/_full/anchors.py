"""Anchors: a few known flows whose Newton matrices stand in for those of the flows near them."""

import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._case.sampling import CHECKING, Sampler
from .._types import Array
from .model import FullModel
from .saddle import Factor

_MOST_ANCHORS = 24
_MEMORY = 6e8  # bytes for all their factorisations
_MIXING = 0.03  # Convection spreads a disturbance like a viscosity of this times the speed and the domain's width.


def mixing_viscosity(model: FullModel, velocity: Array) -> Array:
    """In each cell."""
    space = model.space
    return (
        _MIXING * space.width * np.linalg.norm(velocity.reshape(space.dimension, -1), axis=0)[space.mesh.cells[:, -1]]
    )


class Anchor:
    """Its matrix is factorised when it is first needed, and kept."""

    def __init__(self, model: FullModel, point: Array, velocity: Array) -> None:
        self.point, self._model, self._velocity = point, model, velocity
        self._mixing = mixing_viscosity(model, velocity)
        self._lock = threading.Lock()
        self._factor: Factor | None = None

    def _factorized(self) -> Factor:
        with self._lock:
            if self._factor is None:
                data = self._model.data(self.point).at(self._velocity)
                self._viscosity, self._factor = data.viscosity, self._model.saddle_of(data).newton(data, self._velocity)
            return self._factor

    def solve(self, viscosities: list[Array], momentum: Array, continuity: Array) -> Array:
        """About what other flows' own Newton matrices would give: a velocity and a pressure in each row.

        Their viscosities differ from the anchor's. A factor that is the same everywhere only scales the velocity.
        For the rest, the stresses that the anchor finds are divided by the local viscosity, which takes a second solve.
        """
        factor = self._factorized()
        equations = factor.equations
        own, theirs = self._viscosity.mean(axis=0), np.array([viscosity.mean(axis=0) for viscosity in viscosities])
        overall = np.exp(np.log(own / theirs).mean(axis=1, keepdims=True))
        velocity, pressure = factor.solve(momentum * overall, continuity)
        excess = (own + self._mixing) / (theirs * overall + self._mixing) - 1
        uneven = np.flatnonzero(abs(excess).max(axis=1) > 0.25)
        if len(uneven):
            loads = np.array([equations.momentum(velocity[row], self._viscosity * excess[row]) for row in uneven])
            velocity[uneven] += factor.solve(loads, np.zeros((len(uneven), equations.n_pressure)))[0]
        return np.hstack([velocity, equations.normalize(pressure / overall)])


class AnchorChoice:
    """Picks the snapshots that are nearest to the centres of the box's parts. One that is picked again is reused."""

    def __init__(self, model: FullModel) -> None:
        self._model, self._chosen = model, dict[int, Anchor]()

    @cached_property
    def _centers(self) -> Array:
        case, unknowns = self._model.case, self._model.equations.n_velocity
        factor_bytes = 110 * unknowns * np.log2(unknowns)
        count = int(np.clip(_MEMORY / factor_bytes, 1, _MOST_ANCHORS))
        return case.parameters.cluster_centers(Sampler(case, "mixed", 0, stream=CHECKING).draw(512, 1), count)

    def anchors(self, points: Array, velocity: Callable[[int], Array]) -> list[Anchor]:
        """From snapshots at `points`, whose velocities `velocity` gives by number."""
        nearest = np.unique(self._model.case.parameters.distances(self._centers, points).argmin(axis=1)).tolist()
        self._chosen = {i: self._chosen.get(i) or Anchor(self._model, points[i], velocity(i)) for i in nearest}
        return list(self._chosen.values())
