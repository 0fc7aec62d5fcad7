"""`xrom.Problem`: a parameterised flow and its full model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.cavity import cavity_sections
from .._case.loading import case_arguments
from .._case.mesh import Mesh, cell_centers
from .._errors import XromError, at_key, brief, check_choice, check_integer, check_positive
from .._fem.definition import define_case
from .._files import StrPath, readable
from .._full.model import FullModel, is_long
from .._full.nonaffine import full_model
from .._options import DEFAULTS, METHODS, Criteria
from .._solving.evidence import FullEvidence
from .._solving.flows import solve_in_full, warn_of_failures
from .._solving.status import Judged
from .._types import Array
from .solution import Solution


class Problem:
    """A steady flow that depends on parameters. The arguments are the tables of a case file.

    Wherever a case file takes an expression, a function works too. It is called once, with those of
    `x`, `y`, `z` and the parameters that it names. The coordinates are arrays. The parameters are symbols, which
    allow arithmetic and NumPy's elementary functions.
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
        axisymmetric: bool = False,
        description: str = "",
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise XromError(
                f"The mesh must come from xrom.read_mesh, xrom.rectangle or xrom.box, not be {brief(mesh)}."
            )
        if not isinstance(axisymmetric, bool | np.bool_):
            raise XromError(f"axisymmetric must be true or false, not {brief(axisymmetric)}.")
        sections = {
            "parameters": {} if parameters is None else parameters,
            "fluid": {} if fluid is None else fluid,
            "viscosity": viscosity if isinstance(viscosity, Mapping) else {"all": viscosity},
            "boundary": boundary,
            "force": {} if force is None else force,
            "shape": {} if shape is None else shape,
            "outputs": {} if outputs is None else outputs,
        }
        self._model = full_model(*define_case(mesh, sections, str(description), axisymmetric=bool(axisymmetric)))

    def __repr__(self) -> str:
        return f"<Problem with {len(self._model.case.mesh.nodes)} nodes and parameters {self.parameter_names}>"

    @property
    def parameter_names(self) -> list[str]:
        return list(self._model.case.parameters.names)

    @property
    def output_names(self) -> list[str]:
        return list(self._model.case.outputs)

    @property
    def bounds(self) -> Array:
        """Each parameter's lowest and highest value: (m, 2)."""
        return self._model.case.parameters.bounds.copy()

    @property
    def nodes(self) -> Array:
        """Where the velocity is given, before any shape moves them: (nodes, dimension)."""
        return self._model.case.mesh.nodes.copy()

    @property
    def cell_centers(self) -> Array:
        """Where the pressure is given: (cells, dimension)."""
        return cell_centers(self._model.case.mesh)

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
        """Solve the full model at `mu`: (m,), (B, m), or a mapping by name.

        `method` is "auto", which follows the flow that grows out of Stokes flow; "picard" (the paper's Algorithm 2);
        or "newton". `tol` bounds the residual relative to the right-hand side. `allow_unstable` lets an unstable
        steady flow be ok. `progress` shows the steps on standard error; by default only on a terminal, for long work.
        """
        check_choice("method", method, METHODS)
        tol = check_positive("tol", tol, 1)
        budget = None if max_iterations is None else check_integer("max_iterations", max_iterations, 1)
        values, batched = self._model.checked(mu, extrapolate)
        if progress is None and not is_long(self._model, len(values)):
            progress = False
        flows = solve_in_full(self._model, values, tol, method, budget, progress)
        warn_of_failures(flows)
        evidence = FullEvidence(self._model, follows_branch=method == "auto")
        return Solution(Judged(flows, evidence, Criteria(allow_unstable=allow_unstable)), batched=batched)


def wrap_problem(model: FullModel) -> Problem:
    problem = Problem.__new__(Problem)
    problem._model = model  # noqa: SLF001
    return problem


def unwrap_problem(problem: Problem) -> FullModel:
    return problem._model  # noqa: SLF001


def load_case(path: StrPath) -> Problem:
    """Read a case file, as docs/case-file.md describes it."""
    file = readable(path, "case file")
    with at_key(str(file)):
        return Problem(**case_arguments(file))


def cavity(n: int = 32, blocks: int = 2) -> Problem:
    """The driven cavity on (-1, 1)^2, with `n` intervals between velocity nodes on each side.

    Its blocks x blocks regions, counted by rows from the top left, have viscosities nu1, nu2, ... in [0.01, 1].
    """
    return Problem(**cavity_sections(n, blocks), description=f"cavity, n = {n}, blocks = {blocks}")
