"""An exported fit as one web page. It is the explorer's own, with fits in the place of its server."""

import base64
import json
import re
from typing import Any

import numpy as np

from .._case.unknowns import VELOCITY
from .._explorer.answers import description
from .._explorer.scene import Plane, Scene
from .._explorer.server import PAGE
from .._numerics.chebyshev import Series, fit_series
from .._types import Array
from .._writers.plain import plain
from .fitting import Fit
from .modes import SHAPE, Canvas, Modes, fit_modes, picture_errors
from .record import TEMPLATES, Record, gap_table, mesh_errors_of
from .samples import Source

_POLICY = "default-src 'none'; script-src 'unsafe-inline' data:; style-src 'unsafe-inline'; img-src data:"
_MESH_ERROR_TERMS = 60
_PICTURE_DIGITS = 6


def _base_64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _packed(array: Array, kind: str) -> str:
    return _base_64(np.ascontiguousarray(array, kind).tobytes())


def _series(series: Series, digits: int = 17) -> dict[str, Any]:
    """Return a series as plain data. Its first row, which has any level, keeps all its digits."""
    first, *others = series.coefficients.tolist()
    rounded = [[float(f"{value:.{digits}g}") for value in row] for row in others]
    return {"degrees": series.degrees, "coefficients": [first, *rounded], "signs": series.signs}


def _field(fit: Modes) -> dict[str, Any]:
    return {
        "modes": _packed(fit.modes, "<i2"),
        "steps": fit.steps,
        "exists": _packed(fit.exists, "u1"),
        "components": fit.modes.shape[1] // len(fit.exists),
        "size": _series(fit.size),
        "series": _series(fit.series, _PICTURE_DIGITS),
    }


def _mesh_error_series(fit: Fit) -> Series:
    """Return a rough fit of the mesh's errors. One that is not known comes out as 1."""
    units, _, errors, ok, _ = fit.check.samples
    units = units[ok] if ok.any() else units[:1]
    errors = np.nan_to_num(mesh_errors_of(fit), nan=1, posinf=1).clip(min=1e-300)
    allowed = 0.2 * np.median(errors, axis=0)
    return fit_series(units, errors, allowed, min(_MESH_ERROR_TERMS, 1 + len(units) // 6), logarithmic=True)[0]


def _accuracy_in_words(modes: int, errors: Array) -> str:
    if not len(errors):
        return f"This picture is a sketch from {modes} modes. Its error is not known."
    return (
        f"This picture is a sketch from {modes} modes. Its root-mean-square error against the reduced model is "
        f"typically {100 * np.median(errors):.2g}% of the field's range, and was at most {100 * errors.max():.2g}% on "
        f"{len(errors)} fresh samples."
    )


def _note(record: Record) -> str:
    worst = max((output["fit_error"] for output in record["outputs"]), default=0)
    verdict = "" if record["fit_meets_its_tolerance"] else " That misses its tolerance."
    return (
        f"Exported by xrom {record['xrom']}. On {record['checked_samples']:,} fresh samples the outputs were within "
        f"{worst:.1e} of the reduced model's, relative to their largest sizes.{verdict} ± Model adds that model's own "
        "tolerance."
    )


def _data(source: Source, fit: Fit, record: Record, title: str) -> dict[str, Any]:
    """Return all that the page knows."""
    model = source.answerer.reduced.full
    scene = Scene(model)
    about = description(model.case, scene, title)
    view = about["views"][0]
    canvas = Canvas(source, scene, None if view["across"] is None else Plane(view["across"], view["level"]))
    fits = fit_modes(source, canvas)
    errors = picture_errors(source, canvas, fits)
    labels = {name: _accuracy_in_words(len(fits[name].modes), own) for name, own in errors.items()}
    fields = [name for name in scene.fields if name != "vorticity"]
    accuracy = {name: labels.get(name, labels[VELOCITY]) for name in fields}
    about |= {"views": [view], "fields": fields, "unknowns": [], "triangles": None, "accuracy": accuracy}
    return {
        "model": about | {"note": _note(record)},
        "record": record,
        "outputs": _series(fit.series),
        "gaps": gap_table(fit),
        "mesh_errors": _series(_mesh_error_series(fit), _PICTURE_DIGITS),
        "without_limit": np.isinf(mesh_errors_of(fit)).any(axis=0),
        "places": _packed(canvas.places, "<f4"),
        "on_side": _packed(canvas.on_side, "u1"),
        "triangles": _packed(canvas.triangles, "<u4"),
        "components": scene.components,
        "shape": SHAPE,
        "fields": {name: _field(own) for name, own in fits.items()},
    }


def _import_map() -> dict[str, Any]:
    """Return the page's modules by their names, each as an address that holds all its text."""
    files = {file.name: file for file in sorted(PAGE.glob("*.js"))} | {"server.js": TEMPLATES / "fitted.js"}
    texts = {name: file.read_text("utf-8").replace('from "./', 'from "') for name, file in files.items()}
    return {"imports": {name: f"data:text/javascript;base64,{_base_64(text.encode())}" for name, text in texts.items()}}


def page_text(source: Source, fit: Fit, record: Record, title: str) -> str:
    """Return the page of a fit."""
    data = json.dumps(plain(_data(source, fit, record, title)), separators=(",", ":"))
    inert_data = data.replace("<", "\\u003c")  # So no name can end its element.
    head = f"""  <meta http-equiv="Content-Security-Policy" content="{_POLICY}">
  <link rel="icon" href="data:image/svg+xml;base64,{_base_64((PAGE / "icon.svg").read_bytes())}">
  <style>\n{(PAGE / "style.css").read_text("utf-8")}</style>
  <script type="importmap">{json.dumps(_import_map())}</script>
  <script type="module">import "page.js";</script>
  <script type="application/json" id="fit">{inert_data}</script>
</head>"""
    frame = re.sub(r"(?m)^ *<(link|script) .*\n", "", (PAGE / "index.html").read_text("utf-8"))
    return frame.replace("</head>", head)
