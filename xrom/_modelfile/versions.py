"""Saving a model in today's format, and loading one from any."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._files import StrPath
from .._records.trained import Record
from . import hdf5
from .cubature_schema import CUBATURE
from .entries import Entry, OneOf
from .schema import INTERPOLATED

FORMAT_VERSION = 2
MODEL = OneOf("reduction", {"interpolation": INTERPOLATED, "cubature": CUBATURE})


def _from_version_1(file: hdf5.Reader) -> None:
    """Version 2 adds physics and patches; and the outputs' scales and a survey, which are found when needed."""
    for number in range(len(file.value("/case/outputs/names"))):
        boundary = file.value(f"/case/outputs/{number}/boundary")
        file.replaced |= {
            f"/case/outputs/{number}/boundaries": [boundary] if boundary else [],
            f"/case/outputs/{number}/text": "",
            f"/case/outputs/{number}/attached": False,
            f"/outputs/{number}/wall_viscosity": np.zeros((0, 0)),
            f"/outputs/{number}/wall_rates": np.zeros((0, 0, 0)),
        }
    m = len(file.value("/case/parameters/names"))
    none = np.zeros(0, dtype=np.int64)
    for group in ("constraints", "shape/constraints"):
        file.replaced |= {f"/case/{group}/{name}": none for name in ("guided_nodes", "images", "masters")}
        file.replaced[f"/case/{group}/projectors"] = np.zeros((0, 2, 2))
    for name in ("viscosity", "force", "pressure", "velocity", "inlets"):
        file.replaced[f"/case/formulas/{name}/count"] = 0
    for name in ("terms/indices", "given_nodes", "moving_nodes", "turning_nodes", "slip_sides", "opening_sides"):
        file.replaced[f"/case/shape/{name}"] = none
    file.replaced |= {
        "/reduction": "interpolation",
        "/case/formulas/sources": none,
        "/case/formulas/ambient": "0",
        "/case/shape/formulas/count": 0,
        "/case/shape/terms/coefficients": [],
        "/case/shape/terms/starts": np.zeros(1, dtype=np.int64),
        "/case/shape/terms/values": np.zeros(0),
        "/case/shape/terms/size": file.value("/case/boundary/size"),
        "/case/body_force_terms": len(file.value("/case/force/coefficients")),
        "/case/axisymmetric": False,
        "/case/symmetric_stress": False,
        "/case/density": "1",
        "/patches/count": 0,
        "/output_scales": np.zeros(0),
        "/stability/parameters": np.zeros((0, m)),
        "/stability/growth_rates": np.zeros(0),
        "/stability/scaled_rates": np.zeros(0),
        "/stability/length_scales": np.zeros(0),
        "/stability/reynolds": 0.0,
        "/stability/everywhere": False,
        "/stability/branching": False,
    }


MIGRATIONS: dict[int, Callable[[hdf5.Reader], None]] = {1: _from_version_1}
"""For each old version, what makes such a file read as one of the next. The file itself is never changed."""


def save_record(path: StrPath, kind: str, schema: Entry, record: Any) -> None:
    with hdf5.writing(path, kind, FORMAT_VERSION) as file:
        schema.write(file, "", record)


def load_record(path: StrPath, kind: str, schema: Entry) -> Any:
    with hdf5.reading(path, kind, FORMAT_VERSION) as file:
        if file.version < 1:
            raise hdf5.DamageError(f"there is no format version {file.version}")
        for version in range(file.version, FORMAT_VERSION):
            MIGRATIONS[version](file)
        record = schema.read(file, "")
        schema.check("", record, {})
        return record


def save_model(path: StrPath, trained: Record) -> None:
    save_record(path, "model", MODEL, trained)


def load_model(path: StrPath) -> Record:
    return load_record(path, "model", MODEL)
