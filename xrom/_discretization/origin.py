"""Keeping what a case was made from, and getting it back so that the case can be put on another mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.case import Case
from .._case.loading import tables_in_description
from .._case.outputs import output_variables
from .._case.spec import CaseSpec, Origin
from .._errors import XromError, is_number, listing
from .._expressions.formulas import SHEAR_RATE, traced
from .._expressions.parameters import Parameters
from .._mesh.mesh import Mesh

_LONGEST_VECTOR = 3  # A longer array of numbers has a value for each point of one mesh.


class _UnwritableError(Exception):
    """A value exists only as a Python object, or only on one mesh."""


def origin_of(
    tables: dict[str, dict[str, Any]], parameters: Parameters, given: Mesh, opened: Mesh, fields: tuple[str, ...]
) -> Origin:
    """Return the origin of a case whose `tables` were read without error, and turned the mesh `given` into `opened`.

    Its transported `fields` are those that its functions may use.
    """
    dimension = given.nodes.shape[1]
    written: dict[str, Any] = {section: {} for section in tables}
    unwritten = []
    others = {"viscosity": (SHEAR_RATE,), "outputs": output_variables(3, swirls=False)}
    for section, entries in tables.items():
        for key, value in entries.items():
            try:
                written[section][key] = _as_plain_data(
                    value, parameters, dimension, (*others.get(section, ()), *fields)
                )
            except _UnwritableError:
                written[section][key] = None
                unwritten.append(f"[{section}] {key}")

    given_node = np.zeros(len(opened.nodes), dtype=np.int64)
    given_node[opened.cells] = given.cells
    return Origin(
        tables=written,
        unwritten=tuple(unwritten),
        copied_nodes=given_node[len(given.nodes) :],
        boundary_sizes={name: len(sides) for name, sides in given.boundaries.items()},
    )


def _as_plain_data(value: Any, parameters: Parameters, dimension: int, variables: tuple[str, ...]) -> Any:
    """Return a table's value as text, numbers, lists and dicts. A function becomes the expression that it computes."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray) and item.size > _LONGEST_VECTOR and item.dtype.kind not in "UO":
            raise _UnwritableError
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if item is None or isinstance(item, str | bool | int):
            return item
        if is_number(item):
            return float(item)
        if isinstance(item, Mapping):
            return {str(key): plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        try:
            return plain(traced(item, parameters, dimension, variables))
        except Exception as error:  # A user's function that needs arrays may fail in any way on symbols.
            raise _UnwritableError from error

    return plain(value)


def spec_of(case: Case) -> CaseSpec:
    """Return the description that a case was made from. It is an `XromError` if the case does not have all of it."""
    origin = case.origin
    if origin.unwritten:
        raise XromError(
            f"The case is bound to its mesh by {listing(origin.unwritten)}, which cannot be written as an expression. "
            "Use only arithmetic and NumPy's elementary functions there."
        )
    tables = origin.tables or tables_in_description(case.source)
    if tables is None:
        raise XromError(
            "The model's file is from before release 3, and holds no case file's text. Train from the problem itself."
        )
    return CaseSpec(tables, case.axisymmetric, case.source, case.solid_regions, case.swirls)


def given_mesh(case: Case) -> Mesh:
    """Return the mesh as it was given. An older file has only the mesh that is cut open, which serves as well."""
    mesh = case.mesh
    origin = case.origin
    if not origin.tables:
        return mesh
    count = len(mesh.nodes) - len(origin.copied_nodes)
    given_node = np.concatenate([np.arange(count), origin.copied_nodes])
    boundaries = {name: mesh.boundaries[name][:size] for name, size in origin.boundary_sizes.items()}
    return Mesh(mesh.nodes[:count], given_node[mesh.cells], mesh.regions, boundaries)
