"""`xrom.refine`."""

from dataclasses import replace

from .._errors import XromError, brief, check_integer, check_positive, warn
from .._full_model.kinds import full_model
from .._mesh.limits import MAX_CELLS, ORDINARY_CELLS
from .._mesh_error.adaptation import Goal, Refined, refine_mesh
from .._mesh_error.remarks import remarks
from .._options import TOLERANCE
from .._runtime.progress import reporter
from .problem import Problem, unwrap_problem, wrap_problem


def refine(
    problem: Problem,
    tol: float = TOLERANCE,
    *,
    max_cells: int | None = None,
    uniform: bool = False,
    progress: bool | None = None,
) -> Problem:
    """Refine a problem's mesh where its outputs need it, until their mesh errors are within a tolerance.

    One mesh serves the whole parameter box. It keeps the curved sides, the groups and the periodic pairs of the one
    that was given. At a limit of cells or memory the result is the finest mesh so far, and a warning says how good
    that is.

    Args:
        problem: The problem, which is left as it is.
        tol: The mesh error to reach in each output, relative to its largest magnitude over the box.
        max_cells: The most cells that the mesh may have. The default is 262,144.
        uniform: Whether to halve every cell in each cycle, and not only those that the outputs need.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The same flow on the finer mesh, or on the same mesh if that is fine enough.

    Raises:
        XromError: The case has no outputs, an option is not valid, or the full model converges at no sample.

    Examples:
        >>> finer = xrom.refine(xrom.cavity(8, blocks=1), tol=0.05)
        >>> len(finer.nodes) > 81
        True
    """
    return refined_problem(problem, goal_of(tol, max_cells, uniform), progress)


def goal_of(tol: float, max_cells: int | None, uniform: bool) -> Goal:
    """Return a user's options for refining, checked."""
    return Goal(
        tol=check_positive("tol", tol, 1),
        max_cells=ORDINARY_CELLS if max_cells is None else check_integer("max_cells", max_cells, 1, MAX_CELLS),
        uniform=bool(uniform),
    )


def refined_problem(problem: Problem, goal: Goal, progress: bool | None) -> Problem:
    """Return a problem on a mesh that meets a `goal`. Its description says that the mesh is no longer the given one."""
    model = refined_case(problem, goal, progress).model
    given = unwrap_problem(problem)
    if model is given:
        return problem
    remark = f"# xrom refined this case's mesh from {len(given.case.mesh.cells)} to {len(model.case.mesh.cells)} cells."
    description = f"{remark}\n{model.case.source}"
    described = full_model(replace(model.case, source=description), model.space)
    described.spec = replace(model.spec, description=description)
    return wrap_problem(described)


def refined_case(problem: Problem, goal: Goal, progress: bool | None) -> Refined:
    """Refine a problem's mesh, and warn of whatever stood in the way."""
    if not isinstance(problem, Problem):
        raise XromError(f"refine needs a problem, as from xrom.load_case or a model's `problem`, not {brief(problem)}.")
    model = unwrap_problem(problem)
    if not model.case.outputs:
        raise XromError(
            "The case has no outputs, so nothing says where its mesh needs cells. Add an [outputs] section."
        )
    _ = model.spec  # A case that cannot be put on another mesh is refused here, before any work.
    with reporter(progress) as report:
        refined = refine_mesh(model, goal, report)

    case = refined.model.case
    # The flow need not be resolved where no output feels it.
    findings = [finding._replace(unresolved=None) for finding in refined.findings]
    for text in remarks(case, model.space, findings):
        warn(text)
    if refined.obstacle:
        warn(
            f"Refining stopped short of the tolerance of {goal.tol:g}, as {refined.obstacle.rstrip('.')}. With "
            f"{len(case.mesh.cells):,} cells, the mesh error of {list(case.outputs)[refined.errors.argmax()]} is "
            f"{refined.errors.max():.2g} of its largest value."
        )
    return refined
