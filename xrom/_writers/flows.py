"""Solved flows as a file, whose suffix chooses the format."""

import numpy as np

from .._errors import XromError
from .._files import StrPath, writable
from .._solving.flows import Flows
from .fields import write_fields

SUFFIXES = (".vtu", ".png", ".npz")


def save_flows(flows: Flows, path: StrPath, *, batched: bool) -> None:
    """Without `batched`, the arrays of the one flow have no batch axis."""
    if len(flows) == 1 and not flows.converged[0]:
        raise XromError("The solve did not converge, so there is no flow to write.")
    file, case = writable(path, SUFFIXES), flows.model.case
    suffix = file.suffix.lower()
    if suffix == ".npz":
        rows = slice(None) if batched else 0
        others = {
            "pressure": flows.pressure()[rows],
            "parameters": flows.values[rows],
            "parameter_names": np.array(case.parameters.names, dtype=str),
            "converged": flows.converged[rows],
        }
        write_fields(file, case.mesh, {"velocity": flows.velocity()[rows]}, others)
    elif len(flows) != 1:
        raise XromError(f"A {file.suffix} file holds one flow, not {len(flows)}. Pick one, as flows[0], or write .npz.")
    elif suffix == ".vtu":
        write_fields(file, case.mesh, {"velocity": flows.velocity()[0]}, {"pressure": flows.pressure()[0]})
    else:
        from .._pictures.flow import draw_flow

        draw_flow(flows, file)
