"""`xrom.Solution`: what full and reduced solves both return."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import XromError, warn
from ._fem.equations import each_component
from ._fem.probe import as_points, probes
from ._fields import Fields
from ._full.indicators import indicator
from ._io.files import StrPath
from ._types import Array, DeviceArray

if TYPE_CHECKING:
    from ._problem import Problem


def whole(vectors: Array) -> Array:
    return vectors


class Solution:
    """Flows at one or many parameter values. Methods compute on demand, and return NumPy arrays.

    Results have a leading batch axis if the parameters had one; `flows[i]` picks samples.
    Without that axis, single numbers are NumPy scalars.
    A sample that did not converge has NaN results.
    """

    def __init__(
        self,
        problem: "Problem",
        fields: Fields,
        values: Array,
        converged: Array,
        iterations: Array,
        linear_iterations: Array,
        full: Array,
        batched: bool,
    ) -> None:
        self._problem, self._fields, self._batched = problem, fields, batched
        self._values, self._converged, self._full = values, converged, full
        self._iterations, self._linear_iterations = iterations, linear_iterations

    def _announced(self) -> "Solution":
        if not self._converged.all():
            first = self._problem._case.parameters.describe(self._values[self._converged.argmin()])
            warn(
                f"{np.count_nonzero(~self._converged)} of {len(self._converged)} samples did not converge, and their "
                f"results are NaN{f' (the first at {first})' * bool(first)}. See `converged`."
            )
        return self

    def _shaped(self, array: Array) -> Array:
        return array if self._batched else array[0]

    def __repr__(self) -> str:
        return f"<Solution of {len(self._values)} sample(s), {self._converged.sum()} converged>"

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: Any) -> "Solution":
        picked = np.arange(len(self))[index]
        rows = np.atleast_1d(picked)
        columns = (self._values, self._converged, self._iterations, self._linear_iterations, self._full)
        values, converged, iterations, linear, full = (column[rows] for column in columns)
        return Solution(
            self._problem, self._fields.take(rows), values, converged, iterations, linear, full, picked.ndim > 0
        )

    @property
    def parameters(self) -> Array:
        return self._shaped(self._values.copy())

    @property
    def converged(self) -> Array:
        return self._shaped(self._converged.copy())

    @property
    def iterations(self) -> Array:
        """Nonlinear steps after the Stokes solve."""
        return self._shaped(self._iterations)

    @property
    def linear_iterations(self) -> Array:
        """Krylov steps in all, those of the Stokes solve included."""
        return self._shaped(self._linear_iterations)

    @property
    def used_full_model(self) -> Array:
        return self._shaped(self._full)

    @property
    def coefficients(self) -> DeviceArray:
        """The velocity's reduced coefficients (k,), as an array on the backend's device. None for a full solve."""
        x = self._fields.coefficients
        return x if x is None or self._batched else x[0, ...]

    def velocity(self) -> Array:
        """At `problem.nodes`: (nodes, 2)."""
        return self._shaped(self._fields.velocity(whole).reshape(len(self), 2, len(self._problem._case.mesh.nodes)).mT)

    def pressure(self) -> Array:
        """At `problem.cell_centers`; with zero mean in an enclosed flow."""
        return self._shaped(self._fields.pressure(lambda vectors: vectors[:, ::3]))

    def velocity_at(self, points: Any) -> Array:
        """At `points` (..., 2) in the domain or on its boundary: (..., 2)."""
        points = as_points(points)
        matrix = probes(self._problem._full.space, points.reshape(-1, 2)).velocity
        values = self._fields.velocity(lambda vectors: each_component(matrix, vectors))
        return self._shaped(values.reshape(len(self), 2, matrix.shape[0]).mT.reshape(len(self), *points.shape))

    def pressure_at(self, points: Any) -> Array:
        """At `points` (..., 2). The pressure jumps between cells; where they meet this is their mean."""
        points = as_points(points)
        matrix = probes(self._problem._full.space, points.reshape(-1, 2)).pressure
        values = self._fields.pressure(lambda vectors: vectors @ matrix.T)
        return self._shaped(values.reshape(len(self), *points.shape[:-1]))

    def _named(self, columns: Array) -> dict[str, Array]:
        return {name: self._shaped(columns[:, i]) for i, name in enumerate(self._problem._case.outputs)}

    def outputs(self) -> dict[str, Array]:
        """The case's outputs by name."""
        return self._named(self._fields.outputs())

    def output_gradients(self) -> dict[str, Array]:
        """Each output's exact derivatives by the parameters: (m,)."""
        return self._named(self._fields.gradients())

    def _indicator(self, eta: bool) -> Array:
        def fields(rows: Array) -> tuple[Array, Array]:
            part = self._fields.take(rows)
            return part.velocity(whole), part.pressure(whole)

        return indicator(self._problem._full, self._values, self._converged, fields, eta)

    def residual(self) -> Array:
        """The paper's eta: the residual in the full equations, relative to their right-hand side."""
        return self._shaped(self._indicator(True))

    def error_estimate(self) -> Array:
        """An estimate, not a bound, of |u - u_full| / |u_full| over the nodes. Its cost grows with the mesh."""
        return self._shaped(self._indicator(False))

    def save(self, path: StrPath) -> None:
        """Write one flow as .vtu (for ParaView) or .png (a picture), or any number as .npz (arrays)."""
        from ._io.export import export

        if len(self) == 1 and not self._converged[0]:
            raise XromError("The solve did not converge, so there is no flow to write.")
        export(self, path)
