"""Hyper-reduction: from nonlinear snapshots to a sample mesh and its projection."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._errors import XromError, warn
from ..._full_model.model import FullModel
from ..._numerics.pod import GRAM_RESOLUTION, by_gram_matrix, pod
from ..._paper import points
from ..._records.arrays import Bases, HyperReduction
from ..._reduced.affine.unsampled import sample_mesh
from ..._runtime.threads import slices
from ..._types import Array


def nonlinear_snapshots(model: FullModel, bases: Bases, coefficients: Array) -> Array:
    """Return N(u) u on the free rows, for velocities given by their `coefficients`: (count, free unknowns)."""
    equations = model.equations
    snapshots = np.empty((len(coefficients), equations.free.sum()))
    for chunk in slices(len(coefficients), 64):
        snapshots[chunk] = model.sweep().momentum(coefficients[chunk] @ bases.velocity)[:, equations.free]
    return snapshots


class NonlinearBasis:
    """The POD of nonlinear snapshots, from which hyper-reductions of any size are made."""

    def __init__(self, model: FullModel, bases: Bases, snapshots: Array, resolution: float = 0.0) -> None:
        """Decompose the `snapshots`. That is quicker if a relative `resolution` well above rounding is enough."""
        self._model = model
        self._bases = bases
        self._free = np.flatnonzero(model.equations.free)
        numerical_zero = max(snapshots.shape) * np.finfo(float).eps
        is_rough = resolution >= GRAM_RESOLUTION
        found = (by_gram_matrix(snapshots) if is_rough else pod(snapshots, overwrite=True)).above(numerical_zero)
        self.modes = found.modes.T
        self._values = found.singular_values
        if not len(self._values):  # The flows have no convection. Any one row reproduces that.
            self.modes = np.eye(len(self._free), 1)
            self._values = np.ones(1)
        self.rank = len(self._values)
        tests = (bases.velocity[len(model.case.boundary.coefficients) :], bases.supremizers)
        self._tested = np.vstack([rows[:, self._free] @ self.modes for rows in tests])

    def interpolate(
        self, method: str, n_deim: int | None, n_points: int | None
    ) -> tuple[HyperReduction, dict[str, Any]]:
        """Return the hyper-reduction of DEIM or gappy POD, L^T = Q^T V (P^T V)^+, and its description."""
        if n_deim is not None and n_deim > self.rank:
            warn(f"n_deim = {n_deim}, but the nonlinear snapshots have only {self.rank} modes. Using those.")
        modes = min(n_deim or self.rank, self.rank)
        if n_points is not None and n_points < modes:
            raise XromError(
                f"Gappy POD cannot fit the {modes} modes of the nonlinear snapshots to n_points = {n_points} points. "
                f"Give at least {modes} points, or set n_deim to at most {n_points}."
            )
        count = n_points or (2 * modes if method == "gappy" else modes)
        if n_points is not None and n_points > len(self._free):
            warn(f"n_points = {n_points}, but there are only {len(self._free)} rows. Using those.")
        rows = points.select(method, self.modes[:, :modes], min(count, len(self._free)))
        return self._result(method, rows, modes, self._tested[:, :modes] @ linalg.pinv(self.modes[rows, :modes]))

    def regress(self, method: str, count: int) -> tuple[HyperReduction, dict[str, Any]]:
        """Return `count` points from the leading modes with the L^T that fits all the snapshots best, described.

        That is Q^T V S (P^T V S)^+, with S the singular values. Unlike interpolation it allows for
        the modes beyond `count`, so the same accuracy takes fewer points.
        """
        rows = points.select(method, self.modes[:, :count], count)
        fit = linalg.lstsq((self.modes[rows] * self._values).T, (self._tested * self._values).T, lapack_driver="gelsy")
        return self._result(f"{method} points, least-squares fit", rows, count, fit[0].T)

    def _result(self, method: str, rows: Array, modes: int, projection: Array) -> tuple[HyperReduction, dict[str, Any]]:
        """Return the hyper-reduction on some free `rows`, and its description for the report."""
        unknowns = self._free[rows]
        mesh = sample_mesh(self._model, self._bases, unknowns)
        description = {
            "point_selection": method,
            "n_deim": modes,
            "n_points": len(rows),
            "interpolation_norm": float(1 / linalg.svdvals(self.modes[rows, :modes])[-1]),
        }
        return HyperReduction(unknowns, mesh, np.ascontiguousarray(projection)), description
