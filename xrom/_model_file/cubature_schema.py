"""How a cubature model is stored. The names here are the file format: changing one takes a new version."""

from .._errors import is_number
from .._records.arrays import Bases
from .._records.cubature import (
    AnchorMatrices,
    Cubature,
    Expansions,
    Magnitudes,
    Regression,
    Rule,
    StoredSolutions,
    features_at_a_point,
)
from .case_schema import CASE, case_sizes
from .entries import (
    COUNT,
    AnyFloats,
    Floats,
    Group,
    Indices,
    Json,
    Narrowed,
    Packed,
    Rows,
    Sizes,
    Table,
    UsedRows,
    is_a,
    is_count,
)
from .schema import MESH_SURVEY, STABILITY, is_report


def _sizes(trained: Cubature, _: Sizes) -> Sizes:
    """Return the sizes that a cubature model fixes, by name."""
    case = trained.case
    bases = trained.bases
    expansions = trained.expansions
    sizes = case_sizes(case)
    formulas = case.formulas
    modes = len(expansions.motion_samples)
    others = sizes["lifts"] + len(expansions.given) + case.dimension * len(case.shape.turning_nodes)
    others += sum(len(lifts) for lifts in expansions.scalars.values()) - sum(map(len, bases.scalars.values()))
    given_nodes = sum(len(formula.where) for formula in formulas.velocity)
    given_nodes += sum(len(inlet.nodes) for inlet in formulas.inlets)
    return {
        **sizes,
        "snapshots": len(bases.parameters),
        "rows of the velocity's basis": len(bases.velocity),
        "separate supremizers": 0,
        "unknowns": len(bases.velocity) - others + len(bases.pressure) - 1,
        "displacements": len(case.shape.terms.coefficients) + modes if case.moves else 0,
        "motion rows": len(expansions.motion_rows),
        "given unknowns": case.dimension * given_nodes,
        "stored solutions": len(trained.stored.parameters),
        "anchors": len(trained.anchors.parameters),
        "trends": 1 + sizes["parameters"],
        "points of an integral": sizes["quadrature points"]
        + sizes["sides"] * sizes["quadrature points"] // sizes["cells"],
    }


def _scalars_fit(trained: Cubature) -> bool:
    """Return whether each of the case's scalars has its lifts, its modes and its typical size."""
    case = trained.case
    given = trained.expansions.scalars
    if not list(case.scalars) == list(given) == list(trained.bases.scalars):
        return False
    if list(trained.magnitudes.typical) != list(case.layout.names if case.scalars else ()):
        return False
    return all(
        given[name].shape[1] == len(scalar.given_nodes) and len(given[name]) < len(trained.bases.scalars[name])
        for name, scalar in case.scalars.items()
    )


def _rules(trained: Cubature) -> str | None:
    """Return what is wrong with a cubature model that was read, beyond its arrays' shapes, if anything is."""
    case = trained.case
    points = len(trained.cells.points)
    if case.affine:
        return "its case is affine"
    if not (points and len(trained.stored.x) and len(trained.anchors.parameters) and len(trained.bases.parameters)):
        return "it has no points, no stored solutions, no anchors or no snapshots"
    if len(trained.expansions.inlets) != len(case.formulas.inlets):
        return "its inlets are not those of its case"
    if not _scalars_fit(trained):
        return "its scalars are not those of its case"
    components = features_at_a_point(case)
    if trained.weights.size and len(trained.weights) != components * points:
        return "its weights do not fit its points"
    beyond_points = [one.maps.shape[1] - components * len(one.rule.points) for one in trained.regression]
    of_inflows = sum(len(trained.bases.scalars[name]) for name, scalar in case.scalars.items() if scalar.inflow)
    has_points = all(len(one.rule.points) for one in trained.regression)
    if (
        len(beyond_points) > 1
        or not has_points
        or not set(beyond_points) <= {0, of_inflows, of_inflows + len(trained.bases.velocity)}
    ):
        return "its regression does not fit its points"
    blocks = 1 + len(case.transported)
    if any(
        set(one.projections) != set(case.layout.names) or one.novelty_projections % blocks for one in trained.regression
    ):
        return "its regression is not of its case's unknowns"
    return None


def _rule(into: str) -> Group:
    entries = {"points": Indices("points", into=into), "factors": Floats("points")}
    return Group(Rule, entries, sizes=lambda rule, _: {"points": len(rule.points)})


_BASES = Group(
    Bases,
    {
        "velocity": Rows("rows of the velocity's basis", "velocity unknowns"),
        "supremizers": Floats("separate supremizers", "velocity unknowns"),
        "pressure": Narrowed("any", "pressure unknowns"),
        "parameters": Floats("snapshots", "parameters"),
        "snapshots": Floats("snapshots", "rows of the velocity's basis"),
        "scalars": Table(Rows("any", "nodes")),
    },
)
_EXPANSIONS = Group(
    Expansions,
    {
        "displacements": Floats("displacements", "velocity unknowns"),
        "motion_rows": Indices("motion rows", into="moved unknowns"),
        "motion_samples": Floats("any", "motion rows"),
        "motion_limit": Json(is_number),
        "given": Floats("any", "given unknowns"),
        "inlets": Packed(Floats("any", "any"), "modes"),
        "scalars": Table(Floats("any", "any")),
    },
)
_STORED_SOLUTIONS = Group(
    StoredSolutions,
    {
        "parameters": Floats("stored solutions", "parameters"),
        "x": Narrowed("stored solutions", "unknowns"),
        "stretch": Floats("parameters"),
    },
)
_ANCHORS = Group(
    AnchorMatrices,
    {
        "parameters": Floats("anchors", "parameters"),
        "stretch": Floats("parameters"),
        "inverses": AnyFloats("anchors", "unknowns", "unknowns"),
    },
)
_MAGNITUDES = Group(
    Magnitudes,
    {
        **dict.fromkeys(("least_speed", "least_pressure", "stress"), Json(is_number)),
        "typical": Json(lambda sizes: isinstance(sizes, dict) and all(map(is_number, sizes.values()))),
    },
)
_REGRESSION = Group(
    Regression,
    {
        "rule": _rule("quadrature points"),
        "maps": UsedRows("anchors", "any", "columns"),
        "samples": Floats("any", "parameters"),
        "trends": Floats("fields", "trends"),
        "novelty_shares": Floats("fields"),
        "output_shares": Floats("outputs"),
        "output_floors": Floats("outputs"),
        "projections": Json(lambda counts: isinstance(counts, dict) and all(map(is_count, counts.values()))),
        "novelty_projections": COUNT,
    },
    sizes=lambda regression, _: {"columns": regression.columns.size},
)
CUBATURE = Group(
    Cubature,
    {
        "case": CASE,
        "bases": _BASES,
        "expansions": _EXPANSIONS,
        "cells": _rule("quadrature points"),
        "weights": UsedRows("any", "any"),
        "integrals": Packed(_rule("points of an integral")),
        "known": _STORED_SOLUTIONS,
        "anchors": _ANCHORS,
        "magnitudes": _MAGNITUDES,
        "single_precision": Json(is_a(bool)),
        "separates": Json(is_a(bool)),
        "regression": Packed(_REGRESSION),
        "output_scales": Floats("outputs"),
        "stability": STABILITY,
        "mesh_survey": MESH_SURVEY,
        "report": Json(is_report),
        "trained_format": Json(is_a(int)),
    },
    fields={"known": "stored"},
    sizes=_sizes,
    rules=_rules,
)
