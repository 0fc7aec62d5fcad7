"""`xrom.Problem`: a parameterised flow and its full model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ._case.case import Case
from ._case.cavity import cavity_sections
from ._case.mesh import Mesh
from ._errors import XromError, brief, check_choice, check_integer, check_positive
from ._fem.admissible import viscosity_faults
from ._fem.definition import define_case
from ._fem.space import Space
from ._fields import FullFields
from ._full.model import FullModel
from ._solution import Solution
from ._types import Array


class Problem:
    """A steady flow that depends on parameters. The arguments are the tables of a case file.

    Wherever a case file takes an expression, a function works too. It is called once, with those of
    `x`, `y` and the parameters that it names. `x` and `y` are arrays. The parameters are symbols, which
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
        description: str = "",
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise XromError(f"The mesh must come from xrom.read_mesh or xrom.rectangle, not be {brief(mesh)}.")
        space = Space(mesh)
        sections = {
            "parameters": {} if parameters is None else parameters,
            "viscosity": viscosity if isinstance(viscosity, Mapping) else {"all": viscosity},
            "boundary": boundary,
            "force": {} if force is None else force,
            "outputs": {} if outputs is None else outputs,
        }
        self._case = define_case(space, sections, str(description))
        self._full = FullModel(self._case, space)

    @classmethod
    def _of(cls, case: Case) -> "Problem":
        problem = cls.__new__(cls)
        problem._case = case
        return problem

    @cached_property
    def _full(self) -> FullModel:
        return FullModel(self._case)

    def __repr__(self) -> str:
        return f"<Problem with {len(self._case.mesh.nodes)} nodes and parameters {self.parameter_names}>"

    @property
    def parameter_names(self) -> list[str]:
        return list(self._case.parameters.names)

    @property
    def output_names(self) -> list[str]:
        return list(self._case.outputs)

    @property
    def bounds(self) -> Array:
        """Each parameter's lowest and highest value: (m, 2)."""
        return self._case.parameters.bounds.copy()

    @property
    def nodes(self) -> Array:
        """Where the velocity is given: (nodes, 2)."""
        return self._case.mesh.nodes.copy()

    @property
    def cell_centers(self) -> Array:
        """Where the pressure is given: (cells, 2)."""
        return self._case.mesh.nodes[self._case.mesh.cells[:, -1]]

    def _faults(self, values: Array, extrapolate: bool) -> dict[int, str]:
        """Why rows of `values` (B, m) cannot be solved."""
        faults = self._case.parameters.faults(values, extrapolate)
        if extrapolate and self._case.parameters.faults(values, most=1):
            return viscosity_faults(self._case, self._full.space, values) | faults
        return faults

    def _checked(self, mu: Any, extrapolate: bool) -> tuple[Array, bool]:
        values, batched = self._case.parameters.batch(mu, extrapolate)
        for row, fault in self._faults(values, True).items() if extrapolate else ():
            raise XromError(f"Sample {row}: " * batched + fault)
        return values, batched

    def solve(
        self,
        mu: Any = (),
        tol: float = 1e-8,
        *,
        method: str = "auto",
        max_iterations: int | None = None,
        extrapolate: bool = False,
    ) -> Solution:
        """Solve the full model at `mu`: (m,), (B, m), or a mapping by name.

        `method` is "auto" (fast, with continuation), "picard" (the paper's Algorithm 2) or "newton".
        `tol` bounds the residual relative to the right-hand side.
        """
        check_choice("method", method, ("auto", "picard", "newton"))
        tol = check_positive("tol", tol, 1)
        budget = 0 if max_iterations is None else check_integer("max_iterations", max_iterations, 1)
        values, batched = self._checked(mu, extrapolate)
        return self._solution(
            values, [self._full.solve(p, tol, None, method, budget) for p in values], batched
        )._announced()

    def _solution(self, values: Array, flows: list[Any], batched: bool = True) -> Solution:
        converged = np.array([flow.converged for flow in flows], dtype=bool)
        iterations = np.array([flow.iterations for flow in flows], dtype=np.int64)
        fields = FullFields(self._full, values, flows)
        return Solution(self, fields, values, converged, iterations, 0 * iterations, np.ones_like(converged), batched)


def cavity(n: int = 32, blocks: int = 2) -> Problem:
    """The driven cavity on (-1, 1)^2, with `n` intervals between velocity nodes on each side.

    Its blocks x blocks regions, counted by rows from the top left, have viscosities nu1, nu2, ... in [0.01, 1].
    """
    return Problem(**cavity_sections(n, blocks), description=f"cavity, n = {n}, blocks = {blocks}")
