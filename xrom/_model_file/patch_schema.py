"""How a patch is stored. The names here are the file format: changing one takes a new version and a migration."""

import numpy as np

from .._errors import is_number
from .._records.patches import ErrorModel, Forms, Patch
from .entries import COUNT, AnyFloats, Floats, Group, Json, Narrowed, Sizes


def _sizes(patch: Patch, known: Sizes) -> Sizes:
    """Return the sizes that a patch adds to those `known`, by name."""
    size = known["lifts"] + len(patch.basis)
    _, zones, probes = patch.errors.probes.shape
    return {
        "patch modes": len(patch.basis),
        "lifts and patch modes": size,
        "pairs": size * (size + 1) // 2,
        "monomials": patch.monomials(np.zeros((1, known["parameters"]))).shape[1],
        "results": patch.errors.result_rows.size,
        "equations": 0 if patch.wide else len(patch.basis),
        "zones": max(zones, 1),
        "probes": probes,
        "parts of the resistance": 2,
    }


def _forms(rows: str) -> Group:
    """Return the schema of `Forms` whose number of rows has this name."""
    return Group(
        Forms,
        {
            "viscous": Narrowed(rows, "viscosity terms", "lifts and patch modes"),
            "linear": Floats(rows, "lifts and patch modes"),
            "load": Floats(rows, "force terms"),
            "quadratic": AnyFloats(rows, "pairs"),
        },
    )


_ERRORS = Group(
    ErrorModel,
    {
        "probes": Floats("viscosity terms", "zones", "probes"),
        "resistance": Floats("parts of the resistance", "zones", "probes"),
        "reach": Json(is_number),
        "speed": Json(is_number),
        "floors": Floats("fields"),
        "pressure_shares": Floats("zones"),
        "output_shares": Floats("outputs"),
        "velocity_projections": COUNT,
        "pressure_projections": COUNT,
        "pressure_directions": COUNT,
        "pressure_margin": Json(is_number),
    },
)
PATCH = Group(
    Patch,
    {
        "center": Floats("parameters"),
        "basis": Narrowed("patch modes", "velocity modes"),
        "guess": Floats("monomials", "patch modes"),
        "equations": _forms("equations"),
        "results": _forms("results"),
        "errors": _ERRORS,
    },
    sizes=_sizes,
)
