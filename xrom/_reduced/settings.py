"""The options of a reduced solve, checked."""

from dataclasses import dataclass

from .._errors import check_choice, check_integer, check_positive, warn
from .._online.affine import fast
from .._options import METHODS, PRECONDITIONER, REDUCED_ITERATIONS, SolveOptions
from .._paper import preconditioners


@dataclass(frozen=True)
class Settings:
    """How to solve the reduced equations."""

    method: str
    tol: float
    limit: int  # of the steps
    preconditioner: str | None = None  # None for direct solves

    @staticmethod
    def checked(options: SolveOptions, precision: str) -> "Settings":
        """Return the settings that a user's `options` ask for, in a backend's `precision`."""
        check_choice("method", options.method, METHODS)
        check_choice("linear solver", options.linear_solver, ("direct", "bicgstab"))
        preconditioner = PRECONDITIONER if options.preconditioner is None else options.preconditioner
        check_choice("preconditioner", preconditioner, preconditioners.NAMES)
        if options.preconditioner is not None and options.linear_solver != "bicgstab":
            warn('A direct solve uses no preconditioner. Give linear_solver="bicgstab" (--linear-solver bicgstab) too.')
        tol = check_positive("tol", options.tol, 1)
        limit = REDUCED_ITERATIONS[options.method]
        if options.max_iterations is not None:
            limit = check_integer("max_iterations", options.max_iterations, 1)
        return Settings(
            method=options.method,
            tol=max(tol, fast.FLOAT32_TOL) if precision == "float32" else tol,
            limit=limit,
            preconditioner=preconditioner if options.linear_solver == "bicgstab" else None,
        )
