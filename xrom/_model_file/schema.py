"""How a trained model is stored, as docs/model-file.md describes it.

The names here are the file format: changing one takes a new version and a migration.
"""

from typing import Any

from .._case.case import Case
from .._case.outputs import REACTION_KINDS
from .._errors import is_number
from .._records.arrays import Bases, HyperReduction, Operators, ReducedOutput, Rows, SampleMesh, Stability
from .._records.mesh_survey import MeshSurvey
from .._records.trained import Trained
from .case_schema import CASE, case_sizes
from .entries import TEXTS, Floats, Group, Indices, Json, Packed, Sizes, Table, is_a
from .patch_schema import PATCH

_REPORT_KEYS = {"options", "snapshots", "velocity_modes", "pressure_modes", "validation", "draws", "failed_solves"}


def basis_sizes(case: Case, bases: Bases) -> Sizes:
    """Return the named sizes of a case, with those that its bases add."""
    sizes = case_sizes(case)
    modes = len(bases.velocity) - sizes["lifts"]
    pressure_modes = len(bases.pressure)
    return {
        **sizes,
        "snapshots": len(bases.parameters),
        "velocity modes": modes,
        "pressure modes": pressure_modes,
        "lifts and velocity modes": len(bases.velocity),
        "modes and supremizers": modes + pressure_modes,
        "lifts, modes and supremizers": len(bases.velocity) + pressure_modes,
        "saddle unknowns": modes + 2 * pressure_modes,
    }


def _sample_mesh_sizes(hyper: HyperReduction, _: Sizes) -> Sizes:
    return {"points": len(hyper.rows), "entries": len(hyper.mesh.points), "sampled unknowns": len(hyper.mesh.basis)}


def _rows(rows: str) -> Group:
    return Group(
        Rows,
        {
            "viscous": Floats("viscosity terms", rows, "velocity modes"),
            "lifting": Floats("viscosity terms", rows, "lifts"),
            "load": Floats("force terms", rows),
        },
    )


def is_report(report: Any) -> bool:
    """Return whether a value has all that the code reads from a training's report."""
    if not isinstance(report, dict) or not report.keys() >= _REPORT_KEYS:
        return False
    return isinstance(report["validation"], dict) and is_number(report["validation"].get("tol"))


def _model_rules(trained: Trained) -> str | None:
    """Return what is wrong with an affine model that was read, beyond its arrays' shapes, if anything is."""
    if not trained.case.affine:
        return "its case is not affine"
    if list(trained.outputs) != list(trained.case.outputs):
        return "its outputs are not those of its case"
    for name, output in trained.case.outputs.items():
        parts = [len(part) > 0 for part in (trained.outputs[name].viscous, trained.outputs[name].wall_rates)]
        if parts != [output.kind in REACTION_KINDS, output.kind == "shear"]:
            return f"the output {name!r} has the parts of another kind"
    if trained.hyper.mesh.unknowns.max(initial=-1) + 1 != len(trained.hyper.mesh.basis):
        return "its sample mesh has unknowns that no cell uses"
    if not trained.preconditioners.keys() >= {"stokes", "navier-stokes"} or not len(trained.anchors):
        return "a preconditioner is missing"
    return None


BASES = Group(
    Bases,
    {
        "velocity": Floats("lifts and velocity modes", "velocity unknowns"),
        "supremizers": Floats("pressure modes", "velocity unknowns"),
        "pressure": Floats("pressure modes", "pressure unknowns"),
        "parameters": Floats("snapshots", "parameters"),
        "snapshots": Floats("snapshots", "lifts and velocity modes"),
    },
)
STABILITY = Group(
    Stability,
    {
        "parameters": Floats("surveyed samples", "parameters"),
        "growth_rates": Floats("surveyed samples"),
        "scaled_rates": Floats("surveyed samples"),
        "length_scales": Floats("parameters?"),
        "reynolds": Json(is_number),
        "everywhere": Json(is_a(bool)),
        "branching": Json(is_a(bool)),
    },
    sizes=lambda stability, _: {"surveyed samples": len(stability.parameters)},
)
MESH_SURVEY = Group(
    MeshSurvey,
    {
        "centers": Floats("compared samples", "parameters"),
        "length": Json(lambda length: is_number(length) and length > 0),
        "offsets": Floats("outputs"),
        "slopes": Floats("parameters", "outputs"),
        "weights": Floats("compared samples", "outputs"),
        "powers": Floats("outputs"),
        "least": Floats("outputs"),
        "divergent": Indices("any", into="outputs"),
        "remarks": TEXTS,
    },
    sizes=lambda survey, _: {"compared samples": len(survey.centers)},
)
_OPERATORS = Group(
    Operators,
    {
        "velocity": _rows("velocity modes"),
        "pressure": _rows("pressure modes"),
        "supremizer_viscous": Floats("viscosity terms", "pressure modes", "pressure modes"),
        "lift_gram": Floats("lifts", "lifts"),
    },
)
_SAMPLE_MESH = Group(
    SampleMesh,
    {
        "points": Indices("entries", into="points"),
        "unknowns": Indices("entries", "unknowns in a cell", into="sampled unknowns"),
        "tensor": Floats("entries", "unknowns in a cell", "nodes in a cell"),
        "basis": Floats("sampled unknowns", "lifts, modes and supremizers"),
    },
)
_HYPER = Group(
    HyperReduction,
    {
        "rows": Indices("points", into="velocity unknowns"),
        "mesh": _SAMPLE_MESH,
        "projection": Floats("modes and supremizers", "points"),
    },
    sizes=_sample_mesh_sizes,
)
_OUTPUT = Group(
    ReducedOutput,
    {
        "linear": Floats("lifts and velocity modes"),
        "viscous": Floats("viscosity terms?", "lifts and velocity modes"),
        "quadratic": Floats("lifts and velocity modes?", "lifts and velocity modes"),
        "pressure": Floats("pressure modes?"),
        "load": Floats("force terms"),
        "wall_viscosity": Floats("viscosity terms?", "wall points"),
        "wall_rates": Floats("lifts and velocity modes?", "tangents?", "wall points"),
    },
    sizes=lambda output, known: {"wall points": output.wall_rates.shape[2], "tangents": known["dimensions"] - 1},
)
INTERPOLATED = Group(
    Trained,
    {
        "case": CASE,
        "bases": BASES,
        "operators": _OPERATORS,
        "hyper": _HYPER,
        "outputs": Table(_OUTPUT),
        "preconditioners": Table(Floats("saddle unknowns", "saddle unknowns")),
        "anchors": Floats("any", "parameters"),
        "output_scales": Floats("outputs?"),
        "stability": STABILITY,
        "mesh_survey": MESH_SURVEY,
        "patches": Packed(PATCH),
        "report": Json(is_report),
        "trained_format": Json(is_a(int)),
    },
    sizes=lambda trained, _: basis_sizes(trained.case, trained.bases),
    rules=_model_rules,
)
