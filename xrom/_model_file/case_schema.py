"""How a case is stored. The names here are the file format: changing one takes a new version and a migration."""

from typing import Any

import numpy as np

from .._case.case import Ambient, Case, Formulas, Inlet, Shape, Terms
from .._case.constraints import Constraints
from .._case.outputs import OUTPUT_KINDS, SCALAR_FLOW, STATISTICS, Output, output_variables
from .._case.results import reported
from .._case.scalars import Scalar
from .._case.spec import Origin
from .._case.unknowns import PRESSURE, VELOCITY
from .._errors import XromError, is_number
from .._expressions.formulas import Formula, formula_values
from .._expressions.parameters import Parameters
from .._mesh.cells import CELL_TYPES
from .._mesh.mesh import Mesh, cell_type, side_count
from .._physics.momentum import coefficient_names
from .entries import TEXTS, Floats, Group, Indices, Json, Packed, Sizes, Table, is_a, is_list_of
from .hdf5 import DamageError


def case_sizes(case: Case) -> Sizes:
    """Return the sizes that a case fixes, by the names that the schemas use."""
    mesh = case.mesh
    if mesh.cells.shape[1] not in CELL_TYPES:
        raise DamageError(f"/case/mesh/cells has cells of {mesh.cells.shape[1]} nodes")
    if any(
        not len(one.cells) or not 0 <= one.cells.min() <= one.cells.max() < len(mesh.cells)
        for one in case.scalars.values()
    ):
        raise DamageError("/case/scalars has a field in no cells, or in some that the mesh lacks")
    if case.scalars.keys() & {VELOCITY, PRESSURE} or not mesh.regions.keys() >= set(case.solid_regions):
        raise DamageError("/case has a scalar or a solid region of an impossible name")
    kind = cell_type(mesh)
    return {
        "dimensions": kind.dimension,
        "nodes": len(mesh.nodes),
        "cells": len(mesh.cells),
        "sides": side_count(mesh),
        "nodes in a cell": kind.nodes,
        "unknowns in a cell": kind.dimension * kind.nodes,
        "quadrature points": kind.quadrature_points * len(mesh.cells),
        **{f"{name} unknowns": size for name, size in case.layout.sizes.items()},
        "numbers in a state": case.layout.size,
        "fields": len(case.layout),
        "parameters": len(case.parameters.names),
        "outputs": len(case.outputs),
        "ends of a range": 2,
        "components of a scalar": 1,
        "viscosity terms": len(case.viscosity.coefficients),
        "lifts": len(case.boundary.coefficients),
        "force terms": len(case.force.coefficients),
        "moved unknowns": kind.dimension * sum(len(one.where) for one in case.shape.formulas),
    }


def _terms(over: str) -> Group:
    """Return the schema of `Terms`, whose vectors have the size named `over`."""

    def sizes(terms: Terms, _: Sizes) -> Sizes:
        count = len(terms.indices)
        return {"row starts": len(terms.coefficients) + 1, "entries": count, "entry bounds": count + 1}

    def rules(terms: Terms) -> str | None:
        spans_the_entries = terms.starts[0] == 0 and terms.starts[-1] == len(terms.indices)
        if not spans_the_entries or (np.diff(terms.starts) < 0).any():
            return "its starts do not run from 0 to its number of entries"
        return None

    entries: dict[str, Any] = {
        "coefficients": TEXTS,
        "starts": Indices("row starts", into="entry bounds"),
        "indices": Indices("entries", into=over),
        "values": Floats("entries"),
        "size": Json(is_a(int)),
    }
    return Group(Terms, entries, sizes=sizes, rules=rules)


def _rims_fit(case: Case) -> bool:
    ambient = case.ambient
    moves = len(case.shape.terms.coefficients) + len(ambient.formula_rows)
    all_known = all(np.isin(rim.nodes, ambient.rim_nodes).all() for rim in case.rims.values())
    return all_known and len(ambient.rim_motion) == moves


def _origin_fits(case: Case) -> bool:
    origin = case.origin
    given_nodes = len(case.mesh.nodes) - len(origin.copied_nodes)
    boundaries_fit = all(
        name in case.mesh.boundaries and size in range(len(case.mesh.boundaries[name]) + 1)
        for name, size in origin.boundary_sizes.items()
    )
    return boundaries_fit and bool((origin.copied_nodes < given_nodes).all())


def _case_rules(case: Case) -> str | None:
    """Return what is wrong with a case that was read, beyond its arrays' shapes, if anything is."""
    sizes = case_sizes(case)
    parameters = case.parameters
    if not len(case.mesh.cells) or not np.isfinite(case.mesh.nodes).all():
        return "its mesh is empty or not finite"
    if not (np.isfinite(parameters.bounds).all() and (np.diff(parameters.bounds) > 0).all()):
        return "a parameter's range is empty or not finite"
    velocities = sizes["velocity unknowns"]
    if (case.viscosity.size, case.boundary.size, case.force.size) != (
        sizes["quadrature points"],
        velocities,
        velocities,
    ):
        return "the size of its viscosity, boundary or force does not fit its mesh"
    for name, output in case.outputs.items():
        on_boundary = output.kind in ("force", "moment", "shear", "flux", SCALAR_FLOW)
        at_point = output.kind in ("velocity", "moment", "value") or (
            output.kind == "pressure" and not output.boundaries
        )
        unplaced = (on_boundary and not output.boundaries) or (at_point and len(output.point) != case.dimension)
        if (
            unplaced
            or len(output.center) not in (0, len(output.point))
            or not case.mesh.boundaries.keys() >= set(output.boundaries)
            or not case.mesh.regions.keys() >= set(output.regions)
            or (output.kind == SCALAR_FLOW) != (output.scalar in case.scalars)
            or not 0 <= output.component < case.dimension
        ):
            return f"the output {name!r} does not fit its mesh"
    if not 0 <= case.body_force_terms <= sizes["force terms"]:
        return "it has more body forces than forces"
    formulas = case.formulas
    shape = case.shape
    if shape.terms.size != velocities or not np.isin(shape.turning_nodes, case.constraints.confined_nodes).all():
        return "its shape does not fit its mesh"
    if (formulas.velocity or formulas.inlets) and not len(formulas.sources):
        return "its given velocities have no places"
    if not formulas.coefficients.keys() <= coefficient_names():
        return "it has a coefficient that no term reads"
    if case.swirls and not (case.axisymmetric and case.symmetric_stress):
        return "it has swirl but no axis"
    if not _origin_fits(case):
        return "its origin does not fit its mesh"
    if case.ambient.terms and not _rims_fit(case):
        return "its ambient pressure does not fit its shape and outputs"
    try:
        case.weights(parameters.center[None])
        case.resistances(parameters.center[None])
        scalars = (*shape.terms.coefficients, *(inlet.rate for inlet in formulas.inlets), *case.ambient.terms)
        of_scalars = [one for scalar in case.scalars.values() for one in (*scalar.laws, *scalar.given)]
        texts = [one.texts for one in (*formulas.all(), *shape.formulas, *of_scalars)]
        texts += [(scalar.level, scalar.capacity) for scalar in case.scalars.values()]
        texts += [(output.integrand,) for output in case.outputs.values() if output.kind in STATISTICS]
        variables = dict.fromkeys((*output_variables(3, swirls=False), *case.transported), np.ones((1, 1)))
        for some in (scalars, *texts, *(output.center for output in case.outputs.values())):
            formula_values(some, parameters, parameters.center[None], case.mesh.nodes[:1].T[:, None], **variables)
        reported(case, parameters.center[None], np.ones((1, len(case.outputs))))
    except XromError as error:
        return str(error).rstrip(".")
    return None


_MESH = Group(
    Mesh,
    {
        "nodes": Floats("nodes", "dimensions"),
        "cells": Indices("cells", "nodes in a cell", into="nodes"),
        "regions": Table(Indices("any", into="cells")),
        "boundaries": Table(Indices("any", into="sides")),
    },
)
_PARAMETERS = Group(
    Parameters, {"names": TEXTS, "bounds": Floats("parameters", "ends of a range"), "constants": Json(is_a(dict))}
)
_OUTPUT = Group(
    Output,
    {
        "kind": Json(lambda kind: kind in OUTPUT_KINDS),
        "boundaries": TEXTS,
        "point": Json(is_list_of(is_number), tuple),
        "component": Json(is_a(int)),
        "text": Json(is_a(str)),
        "attached": Json(is_a(bool)),
        "center": TEXTS,
        "integrand": Json(is_a(str)),
        "regions": TEXTS,
        "by_flow": Json(is_a(bool)),
        "scalar": Json(is_a(str)),
    },
)


def _constraints(components: str) -> Group:
    """Return the schema of `Constraints` on an unknown with the number of components that is named."""
    entries: dict[str, Any] = {
        "guided_nodes": Indices("confined nodes", into="nodes"),
        "projectors": Floats("confined nodes", components, components),
        "images": Indices("images", into="nodes"),
        "masters": Indices("images", into="nodes"),
    }
    return Group(
        Constraints,
        entries,
        fields={"guided_nodes": "confined_nodes"},
        sizes=lambda own, _: {"confined nodes": len(own.confined_nodes), "images": len(own.images)},
    )


def _formulas(over: str, components: str) -> Packed:
    def sizes(formula: Formula, known: Sizes) -> Sizes:
        if len(formula.texts) != known[components]:
            raise DamageError(f"a formula has {len(formula.texts)} components")
        return {}

    return Packed(Group(Formula, {"where": Indices("any", into=over), "texts": TEXTS}, sizes=sizes))


_NODES = Indices("any", into="nodes")
_SIDES = Indices("any", into="sides")
_FORMULAS = Group(
    Formulas,
    {
        "viscosity": _formulas("cells", "components of a scalar"),
        "force": _formulas("cells", "dimensions"),
        "coefficients": Table(_formulas("cells", "components of a scalar")),
        "pressure": _formulas("sides", "components of a scalar"),
        "resistance": _formulas("sides", "components of a scalar"),
        "velocity": _formulas("nodes", "dimensions"),
        "inlets": Packed(Group(Inlet, {"rate": Json(is_a(str)), "sides": _SIDES, "nodes": _NODES, "held": _NODES})),
        "sources": Indices("nodes?", into="nodes"),
    },
)
_SCALAR = Group(
    Scalar,
    {
        "level": Json(is_a(str)),
        "capacity": Json(is_a(str)),
        "cells": Indices("any", into="cells"),
        "diffusivity": _formulas("cells", "components of a scalar"),
        "source": _formulas("cells", "components of a scalar"),
        "inflow": _formulas("sides", "components of a scalar"),
        "given": _formulas("nodes", "components of a scalar"),
        "held_sides": _SIDES,
        "fixed_nodes": _NODES,
        "constraints": _constraints("components of a scalar"),
    },
)
_SHAPE = Group(
    Shape,
    {
        "terms": _terms(over="velocity unknowns"),
        "formulas": _formulas("nodes", "dimensions"),
        "given_nodes": _NODES,
        "constraints": _constraints("dimensions"),
        "moving_nodes": _NODES,
        "stiffening": Floats("cells?"),
        "turning_nodes": _NODES,
        "slip_sides": _SIDES,
        "opening_sides": _SIDES,
    },
)
_AMBIENT = Group(
    Ambient,
    {
        "terms": TEXTS,
        "rim_nodes": Indices("rim nodes", into="nodes"),
        "formula_rows": Indices("any", into="moved unknowns"),
        "rim_motion": Floats("any", "dimensions", "rim nodes"),
    },
    sizes=lambda ambient, _: {"rim nodes": len(ambient.rim_nodes)},
)
_ORIGIN = Group(
    Origin, {"tables": Json(is_a(dict)), "unwritten": TEXTS, "copied_nodes": _NODES, "boundary_sizes": Json(is_a(dict))}
)
CASE = Group(
    Case,
    {
        "mesh": _MESH,
        "parameters": _PARAMETERS,
        "viscosity": _terms(over="quadrature points"),
        "boundary": _terms(over="velocity unknowns"),
        "force": _terms(over="velocity unknowns"),
        "formulas": _FORMULAS,
        "ambient": _AMBIENT,
        "shape": _SHAPE,
        "fixed_nodes": _NODES,
        "body_force_terms": Json(is_a(int)),
        "constraints": _constraints("dimensions"),
        "enclosed": Json(is_a(bool)),
        "axisymmetric": Json(is_a(bool)),
        "symmetric_stress": Json(is_a(bool)),
        "density": Json(is_a(str)),
        "outputs": Table(_OUTPUT),
        "source": Json(is_a(str)),
        "origin": _ORIGIN,
        "solid_regions": TEXTS,
        "scalars": Table(_SCALAR),
    },
    rules=_case_rules,
)
