"""Reduced flows whose residuals on the whole mesh are known. The weights and the estimate are fitted to them."""

from dataclasses import dataclass

import numpy as np

from ..._case.case import Case
from ..._numerics.ridge import Ridge, row_scales
from ..._online.cubature.equations import CubatureSystem
from ..._online.cubature.tables import Inputs
from ..._runtime.threads import serial_blas, slices, thread_map
from ..._types import Array

_CHUNK = 256
_RIDGES = {"float32": 1e-11, "float64": 1e-15}
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class Examples:
    """Some reduced flows, one in each row, and what the mesh gives for them."""

    inputs: Inputs
    x: Array
    rows: Array  # as in `Exact`
    tested: Array  # against all the screen's tests
    distances: Array  # (B,): about how far each is from the full model's flow, relative to that

    def __len__(self) -> int:
        return len(self.x)

    def at(self, rows: Array | slice) -> "Examples":
        """Return some of the examples."""
        return Examples(self.inputs.at(rows), self.x[rows], self.rows[rows], self.tested[rows], self.distances[rows])

    @staticmethod
    def joined(parts: "list[Examples]") -> "Examples":
        """Return several batches of examples as one."""
        return Examples(
            inputs=Inputs(*map(np.concatenate, zip(*(part.inputs for part in parts), strict=True))),
            x=np.vstack([part.x for part in parts]),
            rows=np.vstack([part.rows for part in parts]),
            tested=np.vstack([part.tested for part in parts]),
            distances=np.concatenate([part.distances for part in parts]),
        )


def features_of(system: CubatureSystem, inputs: Inputs, x: Array) -> Array:
    """Return the features (B, components * points) of some flows, at the points of a `system` on NumPy."""

    def run(chunk: slice) -> Array:
        with serial_blas(), np.errstate(all="ignore"):
            return np.asarray(system.features_of(inputs.at(chunk), system.backend.upload(x[chunk])))

    return np.vstack(thread_map(run, slices(len(x), _CHUNK)))


def telling_components(case: Case) -> Array:
    """Return whether each component of the integrand tells something new.

    The fluxes of an unknown that is linear on each cell are only its source, times the point's place in the cell.
    """
    telling = list[bool]()
    for unknown in case.layout.unknowns.values():
        telling += [True] * unknown.components + [unknown.nodal] * unknown.components * case.dimension
    return np.array(telling)


class FeatureFit:
    """A least-squares fit to some examples' features at a few points."""

    def __init__(self, system: CubatureSystem, examples: Examples, near: float) -> None:
        """Factorise the fit. An example whose distance is far beyond `near` needs to be met less closely."""
        at_points = system.cells.at_points
        self._used = np.repeat(telling_components(at_points.case), at_points.size)
        table = features_of(system, examples.inputs, examples.x).compress(self._used, axis=1)
        weights = row_scales(table) / np.hypot(1, examples.distances / near)
        self._ridge = Ridge(table, weights / (np.median(weights) + _TINY), _RIDGES[system.backend.precision])

    def _with_unused(self, found: Array) -> Array:
        whole = np.zeros((len(self._used), found.shape[1]))
        whole[self._used] = found
        return whole

    def map_to(self, targets: Array) -> Array:
        """Return the map (features, columns) that best gives the examples' `targets` (B, columns)."""
        return self._with_unused(self._ridge.fit(targets))

    def novelty_map(self, columns: int) -> Array:
        """Return a map (features, columns) whose results are the larger, the less a flow is like the examples."""
        directions = np.random.default_rng(0).standard_normal((np.count_nonzero(self._used), columns))
        return self._with_unused(self._ridge.leverage_map(directions))
