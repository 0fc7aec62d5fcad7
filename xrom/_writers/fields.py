"""Fields for other programs: ParaView's VTU and NumPy's NPZ."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._mesh.mesh import Mesh, cell_centers, cell_type
from .._runtime.files import replacing
from .._types import Array


def write_fields(file: Path, mesh: Mesh, on_nodes: Mapping[str, Array], on_cells: Mapping[str, Array]) -> None:
    """Write fields on the nodes and scalar ones on the cells, as .npz or else as .vtu."""
    with replacing(file) as temporary:
        if file.suffix.lower() == ".npz":
            arrays = {"nodes": mesh.nodes, "cell_centers": cell_centers(mesh), **on_nodes, **on_cells}
            with temporary.open("wb") as stream:
                np.savez(stream, allow_pickle=False, **arrays)
            return
        import meshio

        def in_3d(vectors: Array) -> Array:
            return vectors if vectors.ndim == 1 else np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))

        name, nodes = cell_type(mesh).vtk
        cells = (name, mesh.cells[:, :nodes])
        used: Array | slice = slice(None)
        if cell_type(mesh).dimension == 3:  # Most nodes of tetrahedra are in no cell of VTK's.
            used, renumbered = np.unique(cells[1], return_inverse=True)
            cells = (name, renumbered.reshape(-1, nodes))
        point_data = {name: in_3d(field[used]) for name, field in on_nodes.items()}
        cell_data = {name: [np.ascontiguousarray(field)] for name, field in on_cells.items()}
        meshio.write(temporary, meshio.Mesh(in_3d(mesh.nodes[used]), [cells], point_data, cell_data), "vtu")
