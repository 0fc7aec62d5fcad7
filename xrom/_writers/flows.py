"""Solved flows as a file, whose suffix chooses the format."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import XromError
from .._full_model.model import FullModel
from .._full_model.nonlinear import Flow
from .._outputs.derived import derived_fields
from .._reduced.flows import Flows
from .._runtime.files import StrPath, writable
from .._types import Array
from .fields import write_fields

SUFFIXES = (".vtu", ".png", ".npz")


def _on_nodes(flows: Flows, rows: slice | int) -> dict[str, Array]:
    """Return the velocity and the transported fields of some flows, by name."""
    fields = {name: flows.field(name)[rows] for name in flows.model.case.transported}
    return {"velocity": flows.velocity()[rows], **fields}


def write_flow(file: Path, model: FullModel, point: Array, state: Array) -> None:
    """Write one flow's fields. A VTU file also gets the vorticity and the wall shear stress."""
    flow = Flows.of_full_solves(model, point[None], [Flow(state, converged=True, iterations=0, branching=False)])
    on_nodes = _on_nodes(flow, 0)
    if file.suffix.lower() == ".vtu":
        on_nodes |= derived_fields(model.data(point), point, state)
    on_cells = {"pressure": flow.pressure()[0]}
    if model.case.solid_regions:
        on_cells["solid"] = (~model.space.is_fluid).astype(np.int8)
    write_fields(file, model.space_at(point).mesh, on_nodes, on_cells)


def save_flows(flows: Flows, path: StrPath, *, batched: bool, zoom: Any = None) -> None:
    """Write flows in the format that the suffix names. Without `batched`, one flow's arrays have no batch axis."""
    if len(flows) == 1 and not flows.converged[0]:
        raise XromError("The solve did not converge, so there is no flow to write.")
    file = writable(path, SUFFIXES)
    case = flows.model.case
    suffix = file.suffix.lower()
    if zoom is not None and suffix != ".png":
        raise XromError(f"A zoom goes with a picture, and not with a {file.suffix} file. Write a .png.")
    if suffix == ".npz":
        rows = slice(None) if batched else 0
        others = {
            "pressure": flows.pressure()[rows],
            "parameters": flows.values[rows],
            "parameter_names": np.array(case.parameters.names, dtype=str),
            "converged": flows.converged[rows],
        }
        if case.moves:
            nodes = flows.model.nodes(flows.values)
            others |= {"nodes": nodes[rows], "cell_centers": nodes[:, case.mesh.cells[:, -1]][rows]}
        write_fields(file, case.mesh, _on_nodes(flows, rows), others)
    elif len(flows) != 1:
        raise XromError(f"A {file.suffix} file holds one flow, not {len(flows)}. Pick one, as flows[0], or write .npz.")
    elif suffix == ".vtu":
        write_flow(file, flows.model, flows.values[0], flows.state(0))
    else:
        from .._pictures.flow import draw_flow

        draw_flow(flows, file, zoom)
