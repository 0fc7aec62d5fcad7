"""Saving a model in today's format, and loading one from any."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._discretization.ambient import ambient_with_rims
from .._fem.admissible import probe_points
from .._fem.space import Space
from .._motion.motion import Motion
from .._outputs.measures import measure
from .._records.cubature import Cubature
from .._records.trained import FORMAT_VERSION, Record
from .._runtime.files import StrPath
from . import hdf5
from .cubature_schema import CUBATURE
from .entries import Entry, OneOf
from .schema import INTERPOLATED

MODEL = OneOf("reduction", {"interpolation": INTERPOLATED, "cubature": CUBATURE})


def _from_version_1(file: hdf5.Reader) -> None:
    """Make a file of version 1 read as one of version 2.

    That adds physics and patches. It also adds the outputs' scales and a survey, which are found when needed.
    """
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


def _from_version_2(file: hdf5.Reader) -> None:
    """Make a file of version 2 read as one of version 3.

    That adds the case's origin, its ambient pressure, stiffened meshes, moving centres, solids, scalars, statistics,
    the samples that the estimate was fitted to, the estimates' constants, and an empty survey of the mesh's error.
    """
    none = np.zeros(0, dtype=np.int64)
    dimension = file.array("/case/mesh/nodes").shape[-1]
    for number in range(len(file.value("/case/outputs/names"))):
        added = {"center": [], "integrand": "", "regions": [], "by_flow": False, "scalar": ""}
        file.replaced |= {f"/case/outputs/{number}/{name}": value for name, value in added.items()}
    file.replaced |= {
        "/trained_format": file.version,
        "/case/formulas/coefficients/names": [],
        "/case/formulas/resistance/count": 0,
        "/case/solid_regions": [],
        "/case/scalars/names": [],
        "/case/shape/stiffening": np.zeros(0),
        "/case/origin/tables": {},
        "/case/origin/unwritten": [],
        "/case/origin/copied_nodes": none,
        "/case/origin/boundary_sizes": {},
        "/case/ambient/terms": [],
        "/case/ambient/rim_nodes": none,
        "/case/ambient/formula_rows": none,
        "/case/ambient/rim_motion": np.zeros((0, dimension, 0)),
    }
    _add_empty_mesh_survey(file)
    if file.value("/reduction") == "cubature":
        file.replaced["/bases/velocity_rounded"] = np.zeros((0, 0))
        file.replaced |= {"/bases/scalars/names": [], "/expansions/scalars/names": [], "/magnitudes/typical": {}}
        file.replaced["/separates"] = False  # Release 2 made no allowance for that.
        _regression_from_version_2(file, dimension)
    else:
        _patches_from_version_2(file)


def _add_empty_mesh_survey(file: hdf5.Reader) -> None:
    m = len(file.value("/case/parameters/names"))
    outputs = len(file.value("/case/outputs/names"))
    file.replaced |= {
        "/mesh_survey/centers": np.zeros((0, m)),
        "/mesh_survey/length": 1.0,
        "/mesh_survey/offsets": np.zeros(outputs),
        "/mesh_survey/slopes": np.zeros((m, outputs)),
        "/mesh_survey/weights": np.zeros((0, outputs)),
        "/mesh_survey/powers": np.zeros(outputs),
        "/mesh_survey/least": np.ones(outputs),
        "/mesh_survey/divergent": np.zeros(0, dtype=np.int64),
        "/mesh_survey/remarks": [],
    }


def _regression_from_version_2(file: hdf5.Reader, dimension: int) -> None:
    """Give a regression its points, its samples, and the sizes that were constants of release 2."""
    known = file.array("/known/parameters")  # The stored solutions were drawn as those samples were.
    if file.value("/regression/count"):
        components = (1 + dimension) ** 2
        ((_, features, _),) = file.value("/regression/maps_shapes")
        for name in ("points", "factors"):  # It read the first points of the equations' own rule.
            first = file.array(f"/cells/{name}")[: features // components]
            file.replaced |= {f"/regression/rule/{name}": first, f"/regression/rule/{name}_shapes": [first.shape]}
    file.replaced |= {
        "/weights": np.zeros((0, 0)),
        "/weights_used": np.zeros(0),
        "/regression/maps_used": np.zeros(0),
        "/regression/maps_used_shapes": [[0]],
        "/regression/samples": known.ravel(),
        "/regression/samples_shapes": [known.shape],
        "/regression/projections": [{"velocity": 24, "pressure": 20}],
        "/regression/novelty_projections": [8],
    }


def _patches_from_version_2(file: hdf5.Reader) -> None:
    """Give the patches the sizes and the margin that were constants of release 2."""
    count = file.value("/patches/count")
    shapes = file.value("/patches/errors/probes_shapes") if count else []
    file.replaced |= {
        "/patches/errors/velocity_projections": [max(8, 24 // max(zones, 1)) for _, zones, _ in shapes],
        "/patches/errors/pressure_projections": [20] * len(shapes),
        "/patches/errors/pressure_directions": [6] * len(shapes),
        "/patches/errors/pressure_margin": [1.1] * len(shapes),
    }


def _with_ambient_pressure(trained: Cubature, level: str) -> Cubature:
    """Return a cubature model of version 2, which kept the pressure `level` apart, as one of version 3.

    It had points of its own for that pressure's force on a boundary, which now comes exactly from the rim.
    """
    case = trained.case
    space = Space.of(case)
    measures = [measure(case, space, output, with_level=True) for output in case.outputs.values()]
    kinds = [integral.kind for one in measures for integral in one.integrals]
    rules = tuple(rule for rule, kind in zip(trained.integrals, kinds, strict=True) if kind != "normal")
    if case.parameters.evaluate([level], probe_points(case.parameters)).any():
        case = replace(case, ambient=ambient_with_rims(case, Motion(space, case.parameters, case.shape), (level,)))
    return replace(trained, case=case, integrals=rules)


MIGRATIONS: dict[int, Callable[[hdf5.Reader], None]] = {1: _from_version_1, 2: _from_version_2}
"""For each old version, what makes such a file read as one of the next. The file itself is never changed."""


def save_record(path: StrPath, kind: str, schema: Entry, record: Any) -> None:
    """Write a `record` by its `schema`, as a file of some `kind` in today's format."""
    with hdf5.writing(path, kind, FORMAT_VERSION) as file:
        schema.write(file, "", record)


def read_record(file: hdf5.Reader, schema: Entry) -> Any:
    """Return the record that a file holds, checked against its `schema`."""
    record = schema.read(file, "")
    schema.check("", record, {})
    return record


def save_model(path: StrPath, trained: Record) -> None:
    """Write a model's file."""
    save_record(path, "model", MODEL, trained)


def load_model(path: StrPath) -> Record:
    """Return the model in a file of any released format."""
    with hdf5.reading(path, "model", FORMAT_VERSION) as file:
        if file.version < 1:
            raise hdf5.DamageError(f"there is no format version {file.version}")
        for version in range(file.version, FORMAT_VERSION):
            MIGRATIONS[version](file)
        trained = read_record(file, MODEL)
        if file.version == 2 and (level := file.value("/case/formulas/ambient")) not in ("0", "(0.0)"):
            return _with_ambient_pressure(trained, level)
        return trained
