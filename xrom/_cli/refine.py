"""The command that mends a mesh: `refine`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from .._options import TOLERANCE
from .._runtime.files import replacing, writable
from . import common
from .common import note


def refine(
    case: Annotated[str, Argument(help="A case file, or `cavity`.")],
    output: Annotated[Path, Option("--output", "-o", help="The new case file. Its mesh and picture go beside it.")],
    tol: Annotated[
        float, Option(help="The mesh error to reach in each output, relative to its largest value.")
    ] = TOLERANCE,
    max_cells: Annotated[int | None, Option(help="The most cells that the mesh may have.")] = None,
    uniform: Annotated[bool, Option("--uniform", help="Halve every cell, and not only where it is needed.")] = False,
    n: common.Intervals = None,
    blocks: common.Blocks = None,
    quiet: common.Quiet = False,
) -> None:
    """Refine a case's mesh until its outputs are true of the flow."""
    from .._api.problem import unwrap_problem
    from .._api.refining import goal_of, refined_case
    from .._case.loading import files_of_case
    from .._discretization.origin import given_mesh
    from .._pictures.cell_sizes import draw_cell_sizes
    from .._writers.case_file import case_on_mesh
    from .._writers.gmsh import check_names, write_gmsh

    goal = goal_of(tol, max_cells, uniform)
    problem = common.open_case(case, n, blocks)
    original = unwrap_problem(problem)
    check_names(original.case.mesh)
    inputs = [] if case == "cavity" else files_of_case(Path(case).expanduser())
    output = writable(output, (".toml",), inputs)
    mesh_file = writable(output.with_suffix(".msh"), inputs=inputs)
    picture = writable(output.with_name(f"{output.stem}-mesh.png"), inputs=inputs)
    text = case_on_mesh(original.spec, "" if case == "cavity" else original.case.source, mesh_file.name)

    with common.interruptible():
        refined = refined_case(problem, goal, progress=not quiet)
        mesh = given_mesh(refined.model.case)
        with replacing(mesh_file) as temporary:
            write_gmsh(mesh, temporary)
        with replacing(output) as temporary:
            temporary.write_text(text, "utf-8")
        draw_cell_sizes(refined.model.space, picture)

    before = original.case.mesh
    after = refined.model.case.mesh
    print(f"cells: {len(before.cells):,} -> {len(after.cells):,}; nodes: {len(before.nodes):,} -> {len(after.nodes):,}")
    errors = [
        "no limit" if divergent else f"{error:.1e}"
        for error, divergent in zip(refined.errors, refined.divergent, strict=True)
    ]
    rows = zip(problem.output_names, errors, strict=True)
    common.print_columns([("output", "mesh error, over its largest value"), *rows])
    note(f"wrote {output}, {mesh_file} and {picture}")
    if refined.obstacle or refined.divergent.any():
        raise Exit(1)
