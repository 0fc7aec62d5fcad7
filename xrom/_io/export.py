"""Fields for other programs: ParaView's VTU, NumPy's NPZ, and pictures."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._case.mesh import Mesh
from .._errors import XromError
from .._types import Array
from .files import StrPath, replacing, writable

if TYPE_CHECKING:
    from .._solution import Solution

SUFFIXES = (".vtu", ".png", ".npz")


def export(flows: "Solution", path: StrPath) -> None:
    file, problem = writable(path, SUFFIXES), flows._problem
    if file.suffix.lower() == ".npz":
        names = np.array(problem.parameter_names, dtype=str)
        extras = {"parameters": flows.parameters, "parameter_names": names, "converged": flows.converged}
        write_fields(file, problem._case.mesh, {"velocity": flows.velocity()}, {"pressure": flows.pressure()} | extras)
    elif len(flows) != 1:
        raise XromError(f"A {file.suffix} file holds one flow, not {len(flows)}. Pick one, as flows[0], or write .npz.")
    elif file.suffix.lower() == ".vtu":
        write_fields(file, problem._case.mesh, {"velocity": flows[0].velocity()}, {"pressure": flows[0].pressure()})
    else:
        from .pictures import draw_flow

        draw_flow(flows[0], file)


def write_fields(file: Path, mesh: Mesh, on_nodes: Mapping[str, Array], on_cells: Mapping[str, Array]) -> None:
    """Write vector fields on the nodes and scalar ones on the cells, as .npz or else as .vtu."""
    with replacing(file) as temporary:
        if file.suffix.lower() == ".npz":
            arrays = {"nodes": mesh.nodes, "cell_centers": mesh.nodes[mesh.cells[:, -1]], **on_nodes, **on_cells}
            with temporary.open("wb") as stream:
                np.savez(stream, allow_pickle=False, **arrays)
            return
        import meshio

        def in_3d(vectors: Array) -> Array:
            return np.pad(vectors, ((0, 0), (0, 1)))

        cells = ("quad9", mesh.cells) if mesh._corners == 4 else ("triangle6", mesh.cells[:, :6])
        point_data = {name: in_3d(field) for name, field in on_nodes.items()}
        cell_data = {name: [np.ascontiguousarray(field)] for name, field in on_cells.items()}
        meshio.write(temporary, meshio.Mesh(in_3d(mesh.nodes), [cells], point_data, cell_data), "vtu")
