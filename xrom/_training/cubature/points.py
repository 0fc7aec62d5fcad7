"""Choosing the few points at which a model reads the integrand."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._numerics.ridge import column_scales, row_scales
from ..._reduced.cubature.projection import Projection
from ..._types import Array
from .examples import Examples, by_block, features_of, telling_components
from .nearby import NearbyFlows
from .on_the_mesh import OnTheMesh

_CANDIDATES = 3  # for each point that is wanted
_RIDGE = 1e-15  # of the trace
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

    def _gram_matrix(self, examples: Examples, points: Array) -> Array:
        """Return the Gram matrix of some `points`. One random mix of its components stands for each."""
        projection = self._projection
        system = projection.integrand_at(self._backend, projection.model.domain.weighted(points))
        table = features_of(system, examples.inputs, examples.x)
        for part in by_block(projection.case, table):
            part *= (row_scales(part) * part.any(axis=1))[:, None]
        components = np.arange(table.shape[1]) // len(points)
        shares = (column_scales(table, components) * self._rng.standard_normal(table.shape[1])).reshape(-1, len(points))
        shares[~telling_components(projection.case)] = 0
        mixed = np.einsum("scp,cp->sp", table.reshape(len(table), *shares.shape), shares)
        gram: Array = mixed.T @ mixed
        return gram

    def more(self, examples: Examples, kept: Array, total: int) -> Array:
        """Return points for some `examples`, which make about a `total` with those that are `kept`.

        Some are sure to lie where any parameter acts that acts only on a small part of the mesh.
        """
        chances = self._chances.copy()
        chances[kept] = 0
        count = min(total, self._size) - len(kept)
        if count <= 0:
            return kept[:0]
        candidates = self._drawn(chances, _CANDIDATES * total - len(kept))
        some = examples.at(self._rng.permutation(len(examples))[: total + total // 4])
        gram = self._gram_matrix(some, np.concatenate([kept, candidates]))
        # The pivots of Cholesky's method are those of Q-DEIM, which takes longer. The kept points go first.
        _, pivots, _, _ = lapack.dpstrf(_without_the_first(gram, len(kept)), tol=0.0, overwrite_a=True)
        chosen = candidates[pivots[:count] - 1]
        local = [self._drawn(reach, _FOR_A_LOCAL_PARAMETER) for reach in self._of_local_parameters]
        return np.setdiff1d(np.concatenate([chosen, *local]), kept)


def _without_the_first(gram: Array, count: int) -> Array:
    """Return the Gram matrix of some vectors' remainders, once the span of the first `count` is taken out of them."""
    if not count:
        return gram
    ridge = _RIDGE * np.trace(gram) + np.finfo(float).tiny
    root = linalg.cholesky(gram[:count, :count] + ridge * np.eye(count), lower=True)
    shares = linalg.solve_triangular(root, gram[:count, count:], lower=True)
    remainder: Array = gram[count:, count:] - shares.T @ shares
    return remainder
