"""The mesh's error in a batch of answers, from the fit that training made."""

from typing import Any

import numpy as np

from .._backends.generic import Backend
from .._records.mesh_survey import MeshSurvey
from .._types import AnyArray, Array


def bumps(xp: Any, points: AnyArray, centers: AnyArray, length: float) -> AnyArray:
    """Return a Gaussian about each of the `centers` (n, m), at some `points` (B, m): (B, n)."""
    squares = xp.sum(points * points, axis=1, keepdims=True) - 2 * points @ centers.mT
    return xp.exp(-(squares + xp.sum(centers * centers, axis=1)) / length**2)


class MeshErrorFit:
    """A survey of the mesh's error, on a backend."""

    def __init__(self, backend: Backend, survey: MeshSurvey) -> None:
        self._backend = backend
        self._survey = survey
        with backend.scope():
            self._centers = backend.upload(survey.centers)
            self._offsets = backend.upload(survey.offsets)
            self._slopes = backend.upload(survey.slopes)
            self._weights = backend.upload(survey.weights)
            self._powers = backend.upload(survey.powers)
            self._least = backend.upload(survey.least)

    def __call__(self, unit_values: Array, outputs: Array) -> Array:
        """Return the absolute errors (B, outputs) of some `outputs`, at parameters (B, m) in the unit box."""
        backend = self._backend
        xp = backend.xp
        with backend.scope(), backend.small_work():
            points = backend.upload(unit_values)
            trend = self._offsets + points @ self._slopes
            detail = bumps(xp, points, self._centers, self._survey.length) @ self._weights
            sizes = xp.maximum(xp.abs(backend.upload(outputs)), self._least)
            logarithms = backend.download(trend + detail + self._powers * xp.log(sizes))
        errors = np.exp(logarithms, dtype=float)  # Single precision could not hold the smallest.
        errors[:, self._survey.divergent] = np.inf
        return np.where(np.isfinite(outputs), errors, np.nan)
