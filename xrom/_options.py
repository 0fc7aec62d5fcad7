"""The solvers' options and their defaults. This loads no NumPy, so the command's help can show them."""

from dataclasses import dataclass

METHODS = ("auto", "picard", "newton")
LINEAR_SOLVERS = ("auto", "direct", "iterative")  # of the full model
SOLVER_OPTIONS = ("tol", "method", "linear_solver", "preconditioner", "hyper_reduction", "max_iterations")
"""Given any of these, a sweep solves with the global model. Otherwise it evaluates."""

FULL_ITERATIONS = {"auto": 2000, "picard": 100, "newton": 100}  # the most nonlinear steps, unless the user says
REDUCED_ITERATIONS = {"auto": 300, "picard": 100, "newton": 100}
PRECONDITIONER = "stokes"
TOLERANCE = 1e-3  # of a default model, and for the status of a full solve


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    """As the user gave them. `ReducedModel.solve` describes each."""

    tol: float = 1e-8
    method: str = "auto"
    linear_solver: str = "direct"
    preconditioner: str | None = None
    hyper_reduction: bool = True
    extrapolate: bool = False
    max_iterations: int | None = None
    fallback: bool = False
    max_error: float | None = None
    allow_unstable: bool = False


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """What an answer must meet to be ok."""

    max_error: float = TOLERANCE
    estimate: bool = True  # Without estimates, only what is already known counts against an answer.
    allow_unstable: bool = False


DEFAULTS = SolveOptions()
