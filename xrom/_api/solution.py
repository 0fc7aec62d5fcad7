"""`xrom.Solution`: what full and reduced solves both return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._case.unknowns import PRESSURE, VELOCITY
from .._checks.status import OK, CheckedFlows
from .._errors import XromError, brief, check_choice
from .._fem.probe import as_points
from .._runtime.files import StrPath
from .._types import Array
from .._writers.flows import save_flows


class Solution:
    """The flows at one or many samples of the parameters, from a full or a reduced model.

    The shapes given below are those for one sample. If the samples were given as a batch, every result has a leading
    axis for them, `len(flows)` counts them and `flows[i]` picks some. Without that axis, single numbers are NumPy
    scalars. Methods compute on demand and return NumPy arrays. A sample that did not converge has NaN results.

    Examples:
        >>> flows = xrom.load("channel.xrom").evaluate([[1, 12], [2, 12]])
        >>> flows.velocity().shape, flows[0].velocity().shape
        ((2, 153, 2), (153, 2))
    """

    def __init__(self, judged: CheckedFlows, *, batched: bool) -> None:
        self._judged = judged
        self._flows = judged.flows
        self._batched = batched

    def _shaped(self, array: Array) -> Array:
        return array if self._batched else array[0]

    def _named(self, columns: Array) -> dict[str, Array]:
        by_output = columns.swapaxes(0, 1) if self._batched else columns[0]
        return dict(zip(self._flows.model.case.outputs, by_output, strict=True))

    def __repr__(self) -> str:
        return f"<Solution of {len(self)} sample(s), {self._flows.converged.sum()} converged>"

    def __len__(self) -> int:
        return len(self._flows)

    def __getitem__(self, index: Any) -> "Solution":
        picked = np.arange(len(self))[index]
        return Solution(self._judged.take(np.atleast_1d(picked)), batched=picked.ndim > 0)

    @property
    def parameters(self) -> Array:
        """The values of the parameters, with shape (m,)."""
        return self._shaped(self._flows.values.copy())

    @property
    def converged(self) -> Array:
        """Whether the solver converged. That alone does not make an answer accurate: see `ok`."""
        return self._shaped(self._flows.converged.copy())

    @property
    def status(self) -> Array:
        """The verdict as text: "ok", or what is wrong. docs/studies.md lists the verdicts.

        The first use estimates the errors, unless `ReducedModel.evaluate` has done so.
        """
        return self._shaped(self._judged.status().astype(str))

    @property
    def ok(self) -> Array:
        """Whether the flow converged and is stable, and the estimates of all its errors are within the tolerance."""
        return self._shaped(self._judged.status() == OK)

    @property
    def iterations(self) -> Array:
        """The number of nonlinear steps after the Stokes solve."""
        return self._shaped(self._flows.iterations.copy())

    @property
    def linear_iterations(self) -> Array:
        """The number of Krylov steps in all, including those of the Stokes solve."""
        return self._shaped(self._flows.linear_iterations.copy())

    @property
    def used_full_model(self) -> Array:
        """Whether the answer is the full model's, as it is after a fallback."""
        return self._shaped(self._flows.used_full_model.copy())

    @property
    def coefficients(self) -> Any:
        """A copy of the velocity's k reduced coefficients, with shape (k,), on the backend's device.

        In a case that is not affine, the pressure's follow them, and then those of any swirl, temperature and species.
        They are NaN for a sample that fell back to the full
        model. For a result of `Problem.solve` this is None.
        """
        x = self._flows.fields.masked_coefficients(self._flows.used_full_model)
        return x if x is None or self._batched else x[0, ...]

    def velocity(self) -> Array:
        """Return the velocity at `nodes()`, with shape (nodes, dimension).

        With swirl it has a third component, around the axis. In a solid it is zero.
        """
        return self._shaped(self._flows.velocity())

    def pressure(self) -> Array:
        """Return the pressure at the cells' centres, with shape (cells,). In an enclosed flow its mean is zero."""
        return self._shaped(self._flows.pressure())

    def velocity_at(self, points: Any) -> Array:
        """Return the velocity at any points of the domain or its boundary.

        Args:
            points: The coordinates, with shape (..., dimension).

        Returns:
            The velocities, with the shape of `points`. With swirl each has a third component.

        Raises:
            XromError: A point is outside the domain, or has the wrong number of coordinates.

        Examples:
            >>> flow = xrom.load("channel.xrom").evaluate({"mu": 1, "drop": 16})
            >>> print(flow.velocity_at([1, 0.5])[0].round(3))
            1.0
        """
        points = as_points(points, self._flows.model.case.dimension)
        values = self._flows.velocity_at(points.reshape(-1, points.shape[-1]))
        return self._shaped(values.reshape(len(self), *points.shape[:-1], values.shape[-1]))

    def pressure_at(self, points: Any) -> Array:
        """Return the pressure at any points of the domain or its boundary.

        The pressure jumps between cells. Where cells meet, this is the mean of their values.

        Args:
            points: The coordinates, with shape (..., dimension).

        Returns:
            One pressure for each point, with shape (...).

        Raises:
            XromError: A point is outside the domain, or has the wrong number of coordinates.

        Examples:
            >>> flow = xrom.load("channel.xrom").evaluate({"mu": 1, "drop": 16})
            >>> print(flow.pressure_at([[0.5, 0.5], [1.5, 0.5]]).round(2))
            [12.  4.]
        """
        points = as_points(points, self._flows.model.case.dimension)
        values = self._flows.pressure_at(points.reshape(-1, points.shape[-1]))
        return self._shaped(values.reshape(len(self), *points.shape[:-1]))

    def _field_name(self, name: str) -> str:
        names = self._flows.model.case.transported
        if not names:
            raise XromError(f"There is no field {brief(name)}, as the case has no heat and no species.")
        check_choice("field", name, names)
        return name

    def field(self, name: str) -> Array:
        """Return the temperature or a species at `nodes()`.

        Args:
            name: "temperature", or the name of a species.

        Returns:
            Its values, with shape (nodes,). A species is zero inside a solid.

        Raises:
            XromError: The case has no such field.

        Examples:
            >>> slab = xrom.Problem(
            ...     xrom.rectangle(cells=(2, 2)),
            ...     viscosity=1,
            ...     boundary={"all": "no-slip"},
            ...     heat={"conductivity": 1, "boundary": {"left": {"temperature": 300}, "right": {"flux": 20}}},
            ... )
            >>> print(slab.solve().field("temperature").max().round(6))
            320.0
        """
        return self._shaped(self._flows.field(self._field_name(name)))

    def field_at(self, name: str, points: Any) -> Array:
        """Return the temperature or a species at any points of the domain or its boundary.

        Args:
            name: "temperature", or the name of a species.
            points: The coordinates, with shape (..., dimension).

        Returns:
            One value for each point, with shape (...).

        Raises:
            XromError: The case has no such field, or a point is outside the domain.

        Examples:
            >>> ends = {"left": {"value": 0}, "right": {"value": 1}}
            >>> gel = xrom.Problem(
            ...     xrom.rectangle(cells=(2, 2)),
            ...     viscosity=1,
            ...     boundary={"all": "no-slip"},
            ...     species={"dye": {"diffusivity": 1e-9, "boundary": ends}},
            ... )
            >>> print(gel.solve().field_at("dye", [0.25, 0.5]).round(6))
            0.25
        """
        points = as_points(points, self._flows.model.case.dimension)
        values = self._flows.field_at(self._field_name(name), points.reshape(-1, points.shape[-1]))
        return self._shaped(values.reshape(len(self), *points.shape[:-1]))

    def field_error_estimate(self, name: str) -> Array:
        """Return an estimate of the relative error of the temperature or a species.

        Args:
            name: "temperature", or the name of a species.

        Returns:
            |f - f_full| / |f_full - its mean| over the nodes. So it does not depend on the field's level.

        Raises:
            XromError: The case has no such field.

        Examples:
            >>> slab = xrom.Problem(
            ...     xrom.rectangle(cells=(2, 2)),
            ...     viscosity=1,
            ...     boundary={"all": "no-slip"},
            ...     heat={"conductivity": 1, "source": 8, "boundary": {"all": {"temperature": 300}}},
            ... )
            >>> print(slab.solve().field_error_estimate("temperature") < 1e-9)
            True
        """
        return self._shaped(self._judged.field_errors(self._field_name(name)).copy())

    def outputs(self) -> dict[str, Array]:
        """Return the value of each of the case's outputs, by name."""
        return self._named(self._flows.fields.outputs())

    def output_gradients(self) -> dict[str, Array]:
        """Return the exact derivatives of each output by the parameters, by name, each with shape (m,)."""
        return self._named(self._flows.fields.gradients())

    def residual(self) -> Array:
        """Return the residual in the full equations, relative to their right-hand side: Elman and Forstall's eta."""
        return self._shaped(self._flows.residual())

    def error_estimate(self) -> Array:
        """Return an estimate of the velocity's relative error, |u - u_full| / |u_full| over the nodes.

        It is not a bound. After `ReducedModel.solve` its cost grows with the mesh.
        """
        return self._shaped(self._judged.field_errors(VELOCITY).copy())

    def pressure_error_estimate(self) -> Array:
        """Return an estimate of the pressure's relative error, |p - p_full| / |p_full| over the cells' centres.

        Here p is the pressure above the ambient one.
        """
        return self._shaped(self._judged.field_errors(PRESSURE).copy())

    def output_error_estimates(self) -> dict[str, Array]:
        """Return an estimate of each output's absolute error, by name, in the output's own units."""
        return self._named(self._judged.errors().outputs.copy())

    def mesh_error_estimates(self) -> dict[str, Array]:
        """Return an estimate of how far each output on this mesh is from the exact flow's, by name, in its own units.

        This error adds to that of `output_error_estimates`, and `ok` does not cover it. After `Problem.solve` it is
        found on a finer mesh, for the cost of a few full solves. A reduced model has it from training, at no cost.
        It is infinite for an output that does not converge with the mesh, and NaN if a model has no survey of it.
        A warning then says what to do.
        """
        errors = self._judged.mesh_errors().copy()
        self._judged.warn_of_the_mesh()
        return self._named(errors)

    def growth_rate(self) -> Array:
        """Return the rate at which the least stable disturbance grows. The flow is unstable if it is positive.

        It is the largest real part in the spectrum of the linearised flow, and costs a full solve for each sample.
        """
        return self._shaped(self._flows.growth_rates())

    def nodes(self) -> Array:
        """Return the points that carry the velocity, on the sample's own shape, with shape (nodes, dimension).

        The array may be a read-only view.
        """
        return self._shaped(self._flows.model.nodes(self._flows.values))

    def save(self, path: StrPath, *, zoom: str | Sequence[float] | None = None) -> None:
        """Write the flows to a file, whose suffix chooses the format.

        Args:
            path: A .npz file holds the arrays of any number of flows. A .vtu file, for ParaView, or a .png picture
                holds one flow.
            zoom: The part that a picture shows: the name of a boundary or a region, or a window (x from, x to,
                y from, y to), with z after those in 3-D.

        Raises:
            XromError: The format is unknown or cannot hold so many flows, the one flow did not converge, or the file
                cannot be written.

        Examples:
            >>> xrom.load("channel.xrom").evaluate({"mu": 1, "drop": 12}).save("flow.vtu")
        """
        save_flows(self._flows, path, batched=self._batched, zoom=zoom)
