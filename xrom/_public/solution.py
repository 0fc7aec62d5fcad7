"""`xrom.Solution`: what full and reduced solves both return."""

from typing import Any

import numpy as np

from .._fem.probe import as_points
from .._files import StrPath
from .._solving.status import OK, Judged
from .._types import Array, DeviceArray
from .._writers.flows import save_flows


class Solution:
    """Flows at one or many parameter values. Methods compute on demand, and return NumPy arrays.

    Results have a leading batch axis if the parameters had one; `flows[i]` picks samples.
    Without that axis, single numbers are NumPy scalars.
    A sample that did not converge has NaN results.
    """

    def __init__(self, judged: Judged, *, batched: bool) -> None:
        self._judged, self._flows, self._batched = judged, judged.flows, batched

    def _shaped(self, array: Array) -> Array:
        return array if self._batched else array[0]

    def _named(self, columns: Array) -> dict[str, Array]:
        return {name: self._shaped(columns[:, i]) for i, name in enumerate(self._flows.model.case.outputs)}

    def __repr__(self) -> str:
        return f"<Solution of {len(self)} sample(s), {self._flows.converged.sum()} converged>"

    def __len__(self) -> int:
        return len(self._flows)

    def __getitem__(self, index: Any) -> "Solution":
        picked = np.arange(len(self))[index]
        return Solution(self._judged.take(np.atleast_1d(picked)), batched=picked.ndim > 0)

    @property
    def parameters(self) -> Array:
        return self._shaped(self._flows.values.copy())

    @property
    def converged(self) -> Array:
        return self._shaped(self._flows.converged.copy())

    @property
    def status(self) -> Array:
        """The text of a sweep's results: "ok", or what is wrong. The first use estimates the errors."""
        return self._shaped(self._judged.status().astype(str))

    @property
    def ok(self) -> Array:
        """Converged, stable, and with the estimates for the velocity, the pressure and every output in tolerance."""
        return self._shaped(self._judged.status() == OK)

    @property
    def iterations(self) -> Array:
        """Nonlinear steps after the Stokes solve."""
        return self._shaped(self._flows.iterations.copy())

    @property
    def linear_iterations(self) -> Array:
        """Krylov steps in all, those of the Stokes solve included."""
        return self._shaped(self._flows.linear_iterations.copy())

    @property
    def used_full_model(self) -> Array:
        return self._shaped(self._flows.used_full_model.copy())

    @property
    def coefficients(self) -> DeviceArray:
        """The velocity's reduced coefficients (k,), as an array on the backend's device. None for a full solve.

        In a case that is not affine, the pressure's follow them. They are NaN for a sample that fell back to the full
        model. The array is a copy.
        """
        x = self._flows.fields.masked_coefficients(self._flows.used_full_model)
        return x if x is None or self._batched else x[0, ...]

    def velocity(self) -> Array:
        """At `nodes()`: (nodes, dimension)."""
        return self._shaped(self._flows.velocity())

    def pressure(self) -> Array:
        """At the cells' centres; with zero mean in an enclosed flow."""
        return self._shaped(self._flows.pressure())

    def velocity_at(self, points: Any) -> Array:
        """At `points` (..., dimension) in the domain or on its boundary: (..., dimension)."""
        points = as_points(points, self._flows.model.case.dimension)
        values = self._flows.velocity_at(points.reshape(-1, points.shape[-1]))
        return self._shaped(values.reshape(len(self), *points.shape))

    def pressure_at(self, points: Any) -> Array:
        """At `points` (..., dimension). The pressure jumps between cells; where they meet this is their mean."""
        points = as_points(points, self._flows.model.case.dimension)
        values = self._flows.pressure_at(points.reshape(-1, points.shape[-1]))
        return self._shaped(values.reshape(len(self), *points.shape[:-1]))

    def outputs(self) -> dict[str, Array]:
        """The case's outputs by name."""
        return self._named(self._flows.fields.outputs())

    def output_gradients(self) -> dict[str, Array]:
        """Each output's exact derivatives by the parameters: (m,)."""
        return self._named(self._flows.fields.gradients())

    def residual(self) -> Array:
        """The paper's eta: the residual in the full equations, relative to their right-hand side."""
        return self._shaped(self._flows.residual())

    def error_estimate(self) -> Array:
        """An estimate, not a bound, of |u - u_full| / |u_full| over the nodes. Its cost grows with the mesh."""
        return self._shaped(self._judged.errors().velocity.copy())

    def pressure_error_estimate(self) -> Array:
        """The same for |p - p_full| / |p_full|, over the cell centres, with p above the ambient pressure."""
        return self._shaped(self._judged.errors().pressure.copy())

    def output_error_estimates(self) -> dict[str, Array]:
        """An estimate of each output's absolute error, in its own units."""
        return self._named(self._judged.errors().outputs.copy())

    def growth_rate(self) -> Array:
        """The largest real part in the spectrum of the linearised flow: positive is unstable. It costs full solves."""
        return self._shaped(self._flows.growth_rates())

    def nodes(self) -> Array:
        """Where the velocity is given, on each sample's own shape: (nodes, dimension). It may be a read-only view."""
        return self._shaped(self._flows.model.nodes(self._flows.values))

    def save(self, path: StrPath) -> None:
        """Write one flow as .vtu (for ParaView) or .png (a picture), or any number as .npz (arrays)."""
        save_flows(self._flows, path, batched=self._batched)
