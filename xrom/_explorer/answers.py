"""What the page can ask of a model. Each question is a JSON object, and is checked here."""

import json
import tempfile
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps

from .._api.model import ReducedModel, unwrap_answerer
from .._case.case import Case
from .._checks.status import CheckedFlows
from .._checks.truth import field_errors
from .._errors import XromError, brief, check_choice, check_integer, is_number
from .._options import DEFAULTS
from .._reduced.flows import solve_in_full
from .._runtime.threads import serial_blas
from .._types import Array
from .._writers.flows import save_flows
from .._writers.plain import plain
from .scene import Plane, Scene

_CURVE = 41  # points
_COLORS = {"sequential": "viridis", "diverging": "RdBu_r"}

Question = dict[str, Any]


class Reply(NamedTuple):
    """An answer to the page: its media type, and its bytes."""

    kind: str
    body: bytes


def as_json(value: Any) -> Reply:
    """Return a value as a reply in JSON."""
    return Reply("application/json", json.dumps(plain(value)).encode())


def description(case: Case, scene: Scene, title: str) -> dict[str, Any]:
    """Return what the page needs to lay itself out: the parameters, the outputs and the views."""
    bounds = zip(case.parameters.names, case.parameters.bounds, strict=True)
    return scene.description() | {
        "title": title,
        "parameters": [{"name": name, "low": low, "high": high} for name, (low, high) in bounds],
        "outputs": list(case.outputs),
        "unknowns": case.layout.names,
        "colors": {key: colormaps[name](np.arange(256), bytes=True).ravel() for key, name in _COLORS.items()},
    }


class Explorer:
    """What answers the page's questions about one model."""

    def __init__(self, rom: ReducedModel, title: str) -> None:
        self._answerer = unwrap_answerer(rom)
        self._title = title
        self._reduced = reduced = self._answerer.reduced
        self._parameters = reduced.case.parameters
        self._scene = Scene(reduced.full)
        self._request = reduced.request(DEFAULTS, estimate=True, quick=True)
        self._on_the_mesh = threading.Lock()  # Such work takes much memory, so it is done one question at a time.
        self._quick = threading.Lock()

    def model(self, _: Question) -> Reply:
        """Return the model's `description`."""
        note = f"Tolerance: {self._reduced.tolerance:g} (for an output, of its largest size)"
        return as_json(description(self._reduced.case, self._scene, self._title) | {"note": note})

    def _point(self, question: Question) -> Array:
        """Return the checked sample (1, m) that a question is about."""
        values = question.get("values")
        if not isinstance(values, list) or not all(map(is_number, values)):
            raise XromError(f'"values" must be a list of finite numbers, one for each parameter, not {brief(values)}.')
        point = self._parameters.arrange(values)[0]
        for fault in self._parameters.faults(point).values():
            raise XromError(f"{fault}.")
        return point

    def _answer(self, values: Array, question: Question) -> tuple[CheckedFlows, bool]:
        """Return the flows at `values`, and whether they were checked.

        Unless the question is `careful`, they are checked only if that is quick.
        """
        if question.get("careful") is not True:
            return self._answerer.at_once(values, self._request)
        with self._on_the_mesh:
            judged = self._answerer.answer(values, self._request)
            judged.status()
        return judged, True

    def _plane(self, question: Question) -> Plane | None:
        if self._reduced.case.dimension == 2:
            return None
        if not is_number(level := question.get("level")):
            raise XromError(f'"level" must be the slice\'s position, not {brief(level)}.')
        return Plane(check_integer('"across"', question.get("across"), 0, 2), float(level))  # type: ignore[arg-type]

    def frame(self, question: Question) -> Reply:
        """Return one sample's picture and outputs.

        The reply is the length of a JSON header in four bytes, that header, and the picture's arrays in float32.
        """
        point = self._point(question)
        field = question.get("field")
        plane = self._plane(question)
        check_choice("field", field, self._scene.fields)
        # BLAS's threads would spin on the cores that the browser needs, and two quick frames would slow each other.
        with nullcontext() if question.get("careful") is True else self._quick, serial_blas():
            return self._frame(point, str(field), plane, question)

    def _frame(self, point: Array, field: str, plane: Plane | None, question: Question) -> Reply:
        """Return one sample's outputs and picture: the length of a header in JSON, that header, and then the arrays."""
        judged, decided = self._answer(point, question)
        header: dict[str, Any] = {"values": point[0], "outputs": judged.flows.fields.outputs()[0], "status": None}
        mesh_errors = judged.mesh_errors()[0]
        header["mesh_errors"] = mesh_errors
        header["without_limit"] = np.isinf(mesh_errors)
        if decided or not judged.flows.converged[0]:
            errors = judged.errors()
            header["status"] = judged.status()[0]
            header["field_errors"] = self._by_field(errors.fields[0])
            header["output_errors"] = errors.outputs[0]
        arrays = np.zeros(0)
        if judged.flows.converged[0]:
            picture = self._scene.picture(judged.flows, field, plane)
            header["picture"] = {
                "points": len(picture.places),
                "range": [picture.low, picture.high],
                "diverging": picture.diverging,
            }
            parts = (picture.places, picture.shades.clip(-1e6, 1e6), picture.velocity, picture.on_side)
            arrays = np.concatenate([part.ravel() for part in parts])
        text = as_json(header).body
        text += b" " * (-len(text) % 4)
        return Reply(
            "application/octet-stream", len(text).to_bytes(4, "little") + text + arrays.astype("<f4").tobytes()
        )

    def curve(self, question: Question) -> Reply:
        """Return every output along one parameter's whole range."""
        values = np.repeat(self._point(question), _CURVE, axis=0)
        names = self._parameters.names
        check_choice("parameter", question.get("along"), names)
        along = names.index(question["along"])
        units = np.linspace(0, 1, _CURVE)[:, None]
        values[:, along] = self._parameters.from_unit(units, question.get("logarithmic") is True)[:, along]
        judged, decided = self._answer(values, question)
        outputs = judged.flows.fields.outputs().T
        status = judged.status() if decided else None
        return as_json({"values": values[:, along], "outputs": outputs, "status": status})

    def check(self, question: Question) -> Reply:
        """Return the full model's outputs, and the true errors of the answer that the page shows."""
        point = self._point(question)
        flows = self._answer(point, {"careful": True})[0].flows
        with self._on_the_mesh:
            full = solve_in_full(self._reduced.full, point, DEFAULTS.tol)
            if not full.converged[0]:
                raise XromError("The full model did not converge here, so there is nothing to compare with.")
            errors = field_errors(self._answerer.checker.scales, flows, 0, full.state(0))
            return as_json({"outputs": full.fields.outputs()[0], "field_errors": self._by_field(errors)})

    def _by_field(self, errors: Array) -> dict[str, float]:
        """Return one sample's `errors` (unknowns,), by the fields' names."""
        return dict(zip(self._reduced.case.layout.names, errors.tolist(), strict=True))

    def vtu(self, question: Question) -> Reply:
        """Return one sample's flow as a VTU file."""
        flows = self._answer(self._point(question), {})[0].flows
        with self._on_the_mesh, tempfile.TemporaryDirectory() as folder:
            save_flows(flows, Path(folder) / "flow.vtu", batched=False)
            return Reply("application/octet-stream", (Path(folder) / "flow.vtu").read_bytes())
