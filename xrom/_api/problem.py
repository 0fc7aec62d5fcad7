"""`xrom.Problem`: a parameterised flow and its full model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._case.cavity import cavity_sections
from .._case.loading import case_arguments
from .._case.solids import solid_regions
from .._case.spec import CaseSpec
from .._checks.checker import FullChecker
from .._checks.status import CheckedFlows
from .._discretization.definition import discretize
from .._errors import XromError, at_key, brief, check_choice, check_integer, check_positive
from .._expressions.usage import warn_of_unused
from .._full_model.kinds import full_model
from .._full_model.model import FullModel, is_long
from .._mesh.mesh import AxisymmetricMesh, Mesh, cell_centers
from .._mesh_error.estimator import MeshErrorEstimator
from .._options import DEFAULTS, METHODS, Criteria
from .._reduced.flows import solve_in_full, warn_of_failures
from .._runtime.files import StrPath, readable
from .._types import Array
from .solution import Solution


class Problem:
    """A steady flow that depends on parameters, with its finite-element model.

    The arguments are the tables of a case file, which docs/case-file.md describes. Wherever a case file takes an
    expression, a function works too. It is called with those of `x`, `y`, `z` and the parameters that it names.
    The coordinates are arrays. The parameters are symbols, which allow arithmetic and NumPy's elementary functions.

    Args:
        mesh: The mesh, from `xrom.read_mesh`, `xrom.rectangle`, `xrom.box` or `Mesh.from_arrays`.
        viscosity: The dynamic viscosity: one expression, or one for each region by name.
        boundary: The condition on each boundary, by name.
        parameters: Each parameter's range, as [low, high]. A single value names a constant.
        force: The body force for each unit of volume, by region.
        outputs: The numbers to compute from each flow, by name.
        fluid: The properties of the fluid other than its viscosity, such as `density`.
        shape: How the parameters move the mesh.
        porous: The `permeability` and the `inertial` coefficient of each porous region, by name.
        heat: The temperature's `conductivity`, `specific_heat` and `source`, and its conditions as `boundary`.
        species: Each species' `diffusivity`, `source` and `boundary`, by its name.
        solver: How the full model's systems are solved: `linear` is "auto", "direct" or "iterative".
        solid: The names of the regions that have no flow.
        axisymmetric: Whether x is an axis of revolution and y the radius. It is so anyway if the mesh's file says so.
        swirl: Whether an axisymmetric flow also turns around the axis. Vectors then have a third component.
        description: Your own words about the case. A model keeps them.

    Raises:
        XromError: The case is incomplete or cannot hold somewhere in the parameter box. The message names the key.

    Examples:
        >>> channel = xrom.Problem(
        ...     xrom.rectangle(x=(0, 2), y=(0, 1), cells=(8, 4)),
        ...     parameters={"mu": [0.5, 2]},
        ...     viscosity="mu",
        ...     boundary={"left": {"pressure": 24}, "right": {"pressure": 0}, "all": "no-slip"},
        ...     outputs={"flow": {"flux": "right"}},
        ... )
        >>> print(channel.solve({"mu": 2}).outputs()["flow"].round(6))
        0.5
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        viscosity: Any,
        boundary: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        force: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        fluid: Mapping[str, Any] | None = None,
        shape: Mapping[str, Any] | None = None,
        porous: Mapping[str, Any] | None = None,
        heat: Mapping[str, Any] | None = None,
        species: Mapping[str, Any] | None = None,
        solver: Mapping[str, Any] | None = None,
        solid: Sequence[str] = (),
        axisymmetric: bool = False,
        swirl: bool = False,
        description: str = "",
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise XromError(
                f"The mesh must come from xrom.read_mesh, xrom.rectangle or xrom.box, not be {brief(mesh)}."
            )
        for name, flag in (("axisymmetric", axisymmetric), ("swirl", swirl)):
            if not isinstance(flag, bool | np.bool_):
                raise XromError(f"{name} must be true or false, not {brief(flag)}.")
        with at_key("[mesh] solid"):
            solids = solid_regions(mesh, () if solid is None else solid)
        sections = {
            "parameters": {} if parameters is None else parameters,
            "fluid": {} if fluid is None else fluid,
            "viscosity": viscosity if isinstance(viscosity, Mapping) else {"all": viscosity},
            "boundary": boundary,
            "force": {} if force is None else force,
            "porous": {} if porous is None else porous,
            "heat": {} if heat is None else heat,
            "species": {} if species is None else species,
            "shape": {} if shape is None else shape,
            "outputs": {} if outputs is None else outputs,
            "solver": {} if solver is None else solver,
        }
        axisymmetric = bool(axisymmetric) or isinstance(mesh, AxisymmetricMesh)
        spec = CaseSpec(sections, axisymmetric, str(description), solids, bool(swirl))
        self._model = full_model(*discretize(spec, mesh))
        self._model.spec = spec  # It may hold functions that the case cannot.
        with at_key("[mesh]"):
            self._model.check_solve_fits()
        warn_of_unused(self._model.case.parameters, sections)

    def __repr__(self) -> str:
        return f"<Problem with {len(self._model.case.mesh.nodes)} nodes and parameters {self.parameter_names}>"

    @property
    def parameter_names(self) -> list[str]:
        """The names of the m parameters, in the order of the columns of an array of samples."""
        return list(self._model.case.parameters.names)

    @property
    def output_names(self) -> list[str]:
        """The names of the outputs, in the order of the case."""
        return list(self._model.case.outputs)

    @property
    def field_names(self) -> list[str]:
        """The names that `Solution.field` takes: "temperature" if the case has heat, and then each species'."""
        return list(self._model.case.transported)

    @property
    def bounds(self) -> Array:
        """The lowest and the highest value of each parameter, with shape (m, 2)."""
        return self._model.case.parameters.bounds.copy()

    @property
    def nodes(self) -> Array:
        """The points that carry the velocity, before any parameter moves them, with shape (nodes, dimension)."""
        return self._model.case.mesh.nodes.copy()

    @property
    def cell_centers(self) -> Array:
        """The points at which `Solution.pressure` is given, with shape (cells, dimension)."""
        return cell_centers(self._model.case.mesh)

    @property
    def linear_solver(self) -> str:
        """The solver that a full solve's linear systems get on this machine: "direct" or "iterative"."""
        return "iterative" if self._model.is_iterative else "direct"

    @cached_property
    def _mesh_estimator(self) -> MeshErrorEstimator:
        return MeshErrorEstimator(self._model)

    def solve(
        self,
        mu: Any = (),
        tol: float = DEFAULTS.tol,
        *,
        method: str = DEFAULTS.method,
        max_iterations: int | None = None,
        extrapolate: bool = DEFAULTS.extrapolate,
        allow_unstable: bool = DEFAULTS.allow_unstable,
        progress: bool | None = None,
    ) -> Solution:
        """Solve the finite-element equations, with no reduction, at one or many samples of the parameters.

        Args:
            mu: The samples: an array of shape (m,) or (samples, m), or a mapping by name. Leave it out if the case
                has no parameters.
            tol: The residual at which to stop, relative to the right-hand side.
            method: "auto" follows the flow that grows out of Stokes flow. "picard" is Elman and Forstall's
                Algorithm 2, and "newton" is Newton's method.
            max_iterations: The most nonlinear steps for each sample. The default is 2,000 for "auto", or else 100.
            extrapolate: Whether to accept samples outside the parameters' ranges.
            allow_unstable: Whether an unstable steady flow may be `ok`.
            progress: Whether to show the steps on standard error. By default long work shows them on a terminal.

        Returns:
            The flows. A sample that did not converge has NaN results, and one warning counts such samples.

        Raises:
            XromError: A sample has the wrong shape or is out of range, or an option is not valid.

        Examples:
            >>> flow = xrom.cavity(8, blocks=1).solve({"nu1": 0.1})
            >>> print(flow.status, flow.velocity().shape)
            ok (81, 2)
        """
        check_choice("method", method, METHODS)
        if method == "picard" and self._model.case.coupling.active:
            raise XromError('method="picard" cannot apply where swirl, heat or a species acts on the flow. Use "auto".')
        tol = check_positive("tol", tol, 1)
        budget = None if max_iterations is None else check_integer("max_iterations", max_iterations, 1)
        values, batched = self._model.checked(mu, extrapolate)
        if progress is None and not is_long(self._model, len(values)):
            progress = False
        flows = solve_in_full(self._model, values, tol, method, budget, progress)
        warn_of_failures(flows)
        checker = FullChecker(self._model, self._mesh_estimator, follows_branch=method == "auto")
        return Solution(CheckedFlows(flows, checker, Criteria(allow_unstable=allow_unstable)), batched=batched)


def wrap_problem(model: FullModel) -> Problem:
    """Return the public object that covers a full model."""
    problem = Problem.__new__(Problem)
    problem._model = model  # noqa: SLF001
    return problem


def unwrap_problem(problem: Problem) -> FullModel:
    """Return the full model that a public `Problem` covers."""
    return problem._model  # noqa: SLF001


def load_case(path: StrPath) -> Problem:
    """Read a case file, as docs/case-file.md describes it.

    Args:
        path: The TOML file. A mesh file that it names is found relative to it.

    Returns:
        The problem, checked for the whole parameter box.

    Raises:
        XromError: The file or its mesh cannot be read, or the case is not valid. The message names the key.

    Examples:
        >>> xrom.load_case("examples/cylinder/case.toml").parameter_names
        ['nu_near', 'nu_wake', 'peak']
    """
    file = readable(path, "case file")
    with at_key(str(file)):
        return Problem(**case_arguments(file))


def cavity(n: int = 32, blocks: int = 2) -> Problem:
    """Make Elman and Forstall's driven cavity: the square (-1, 1)^2 under a moving lid.

    Args:
        n: The number of intervals between velocity nodes on each side, which is twice the number of cells.
        blocks: The number of regions along each side. Counted by rows from the top left, the regions have
            the viscosities nu1, nu2 and so on, each from 0.01 to 1.

    Returns:
        The problem, with `blocks` squared parameters.

    Raises:
        XromError: The cells cannot be shared equally between the blocks.

    Examples:
        >>> xrom.cavity(16, blocks=2).parameter_names
        ['nu1', 'nu2', 'nu3', 'nu4']
    """
    return Problem(**cavity_sections(n, blocks), description=f"cavity, n = {n}, blocks = {blocks}")
