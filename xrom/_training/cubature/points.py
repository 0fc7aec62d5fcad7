"""Choosing the few points at which a model reads the integrand."""

import numpy as np
from scipy.linalg import lapack

from ..._numerics.ridge import column_scales, row_scales
from ..._reduced.cubature.projection import Projection
from ..._types import Array
from .examples import Examples, features_of, telling_components
from .nearby import NearbyFlows
from .on_the_mesh import OnTheMesh

_CANDIDATES = 3  # for each point that is wanted
_SHAPES = 2  # samples at which each parameter's reach is found
_LOCAL = 0.05  # of the mesh's points. A parameter that acts on fewer is local.
_FOR_A_LOCAL_PARAMETER = 4  # points


class PointChooser:
    """The chooser of points whose features are as unlike each other as may be."""

    def __init__(self, projection: Projection, mesh: OnTheMesh, flows: NearbyFlows) -> None:
        self._projection = projection
        self._backend = mesh.backend
        self._rng = flows.rng
        self._size = len(projection.model.domain)
        reaches = np.mean([self._reaches(mesh, flows, point) for point in flows.draw(_SHAPES)], axis=0)
        reaches = reaches[reaches.any(axis=1)]
        reaches /= reaches.sum(axis=1, keepdims=True)
        self._of_local_parameters = reaches[1 / np.vecdot(reaches, reaches) < _LOCAL * self._size]
        self._chances = 1 / self._size + reaches.sum(axis=0) / (2 * len(reaches) + 1)

    def _reaches(self, mesh: OnTheMesh, flows: NearbyFlows, point: Array) -> Array:
        """Return how much each parameter changes the integrand of one flow at each point: (m, points)."""
        values = np.tile(point, (len(point), 1))
        x = flows.guess(point[None])
        expander = self._projection.expander
        here = mesh.features(expander.inputs(point[None]), x)
        scales = column_scales(here[0].T)[:, None]
        changes = [
            scales * (mesh.features(expander.inputs(other[None]), x) - here)[0]
            for other in flows.shifted(values, np.eye(len(point)))
        ]
        squares = np.nan_to_num([np.sum(change**2, axis=0) for change in changes], posinf=0)
        return squares / (squares.sum(axis=1, keepdims=True) + np.finfo(float).tiny)

    def _drawn(self, chances: Array, count: int) -> Array:
        """Return up to `count` different points, each with a chance that goes with its entry in `chances`."""
        count = min(count, int(np.count_nonzero(chances)))
        return self._rng.choice(self._size, count, replace=False, p=chances / chances.sum())

    def choose(self, examples: Examples, count: int, avoided: Array) -> Array:
        """Return about `count` points for some `examples`. They are not those `avoided`, if there are enough others.

        Some are sure to lie where any parameter acts that acts only on a small part of the mesh.
        """
        chances = self._chances.copy()
        if count + len(avoided) <= self._size:
            chances[avoided] = 0
        candidates = self._drawn(chances, _CANDIDATES * count)
        projection = self._projection
        system = projection.integrand_at(self._backend, projection.model.domain.weighted(candidates))
        some = examples.at(self._rng.permutation(len(examples))[: count + count // 4])
        table = features_of(system, some.inputs, some.x)
        table *= row_scales(table)[:, None]

        # One random mix of its components stands for each point.
        shares = (column_scales(table) * self._rng.standard_normal(table.shape[1])).reshape(-1, len(candidates))
        shares[~telling_components(projection.case)] = 0
        mixed = np.einsum("scp,cp->sp", table.reshape(len(table), *shares.shape), shares)
        # The pivots of Cholesky's method on their Gram matrix are those of Q-DEIM, which takes longer.
        _, pivots, _, _ = lapack.dpstrf(mixed.T @ mixed, tol=0.0, overwrite_a=True)
        chosen = candidates[pivots[:count] - 1]
        local = [self._drawn(reach, _FOR_A_LOCAL_PARAMETER) for reach in self._of_local_parameters]
        return np.unique(np.concatenate([chosen, *local]))
