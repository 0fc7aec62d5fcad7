"""Weighted points of a mesh, in its cells or on its sides, and a batch of samples' geometry and data there.

Every array ends in the axes (samples, points). One that is the same for all the samples has 1 for their number.
Derivatives are stored along the axes of the unmoved mesh, and the deformation's gradient carries them over.
"""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._case.unknowns import SWIRL, VELOCITY
from .._numerics.tensors import applied, cofactors, dot, namespace, plus_diagonal, product, transposed, vector_of
from .._types import AnyArray, Array, Function
from . import swirl
from .navier_stokes import VISCOSITY
from .term import Coefficients, Field, Medium, Transported, Values

AnyField = TypeVar("AnyField", Field, Transported)


def pairs_of_axes(dimension: int) -> list[tuple[int, int]]:
    """Return the axes of each second derivative, in the order in which those are kept."""
    return list(combinations_with_replacement(range(dimension), 2))


class Points(NamedTuple):
    """Weighted points of the unmoved mesh, in its cells or on its sides."""

    cells: Array  # (points,)
    sides: Array | None  # (points,), for points on sides
    places: Array  # (dimension, points)
    weights: Array  # (points,): volumes or areas, without the revolution's 2 pi y
    normals: Array | None  # (dimension, points): outward unit vectors, on sides
    offsets: Array  # (dimension, points): from the cell's centre, in its half widths. They are the pressure's basis.
    # (dimension, dimension, points): of the places, if gradients and weights are those of the reference cell
    jacobians: Array | None = None


class CellMap(NamedTuple):
    """The map from the reference cell to the unmoved mesh, at some points."""

    to_reference: AnyArray  # (dimension, dimension, ...): its inverse Jacobian; None if gradients are along its axes
    curvature: AnyArray  # (dimension, pairs of axes, ...): its second derivatives
    simplex: bool


class CellGeometry(NamedTuple):
    """What the stabilisation needs of the moved cells.

    A field's Laplacian is second_weights . its curvature + drift . its gradient.
    """

    metric: AnyArray  # (dimension, dimension, ...): along a unit vector, it gives one over the cell's squared length
    second_weights: AnyArray
    drift: AnyArray


class Displacement(NamedTuple):
    """How far some points have moved."""

    value: AnyArray
    gradient: AnyArray
    offsets: AnyArray  # what it adds to those of the points
    curvature: AnyArray = None  # what it adds to that of a `CellMap`, if there is one


class Setting(NamedTuple):
    """All that a batch of samples has at some points that does not depend on the flow. What does not apply is None."""

    parameters: AnyArray  # (m, samples, 1)
    places: AnyArray  # (dimension, samples, points), on the moved shape
    inverse: AnyArray = None  # (dimension, dimension, samples, points): of the deformation's gradient
    weights: AnyArray = None  # (samples, points): on the moved shape, for the whole revolution
    normals: AnyArray = None  # (dimension, samples, points), on sides
    offsets: AnyArray = None  # (dimension, samples, points), as in `Points`
    inverse_radius: AnyArray = None  # (samples, points)
    viscosity: AnyArray = None  # (samples, points): zero where it depends on the flow
    load: AnyArray = None  # the body force; on sides, minus the given gauge pressure times the normal
    coefficients: Coefficients = MappingProxyType({})  # (samples, points) each: those of the other terms
    cell: Any = None  # a `CellGeometry`, where there are stabilised equations
    inertia: AnyArray = None  # (1, 1): the share of the inertia, and of the scalars' action on the flow, if not all

    def medium(self, symmetric_stress: bool) -> Medium:
        """Return what the terms read."""
        viscosity = {} if self.viscosity is None else {VISCOSITY: self.viscosity}
        return Medium({**viscosity, **self.coefficients}, symmetric_stress, self.inverse_radius)

    def _changed(self, change: Callable[[AnyArray], AnyArray]) -> "Setting":
        """Return the setting with one `change` made to each of its arrays."""

        def changed(part: Any) -> Any:
            if isinstance(part, Mapping):
                return {name: change(array) for name, array in part.items()}
            if isinstance(part, CellGeometry):
                return CellGeometry(*map(change, part))
            return None if part is None else change(part)

        return Setting(*map(changed, self))

    def take(self, xp: Any, rows: AnyArray) -> "Setting":
        """Return the setting of the samples `rows` only."""
        return self._changed(lambda array: array if array.shape[-2] == 1 else xp.take(array, rows, axis=array.ndim - 2))

    def at_the_first(self, points: int) -> "Setting":
        """Return the setting at so many of its first `points`, as views."""
        return self._changed(lambda array: array[..., : min(points, array.shape[-1])])


class Device(Protocol):
    """Where arrays are kept: a backend, or the `Host`."""

    xp: Any

    def upload(self, array: Array) -> AnyArray: ...
    def indices(self, array: Array) -> AnyArray: ...
    def download(self, array: AnyArray) -> Array: ...
    def pointwise(self, function: Function) -> Function: ...


class Host:
    """The `Device` whose arrays stay as they are, in NumPy."""

    xp: Any = np

    def upload(self, array: Array) -> Array:
        return array

    def indices(self, array: Array) -> Array:
        return array

    def download(self, array: Array) -> Array:
        return array

    def pointwise(self, function: Function) -> Function:
        return function


def _cell_geometry(
    cell_map: CellMap, displacement: Displacement | None, inverse: AnyArray, inverse_radius: AnyArray
) -> CellGeometry:
    """Return the geometry of the cells after a `displacement`, whose deformation has this `inverse`."""
    to_reference = inverse if cell_map.to_reference is None else cell_map.to_reference
    if cell_map.to_reference is not None and inverse is not None:
        to_reference = product(to_reference, inverse)
    metric = product(transposed(to_reference), to_reference)
    if cell_map.simplex:  # With the last of its barycentric coordinates, no corner is preferred.
        last = namespace(metric).sum(to_reference, axis=0)
        metric = (metric + last[:, None, ...] * last[None, ...]) / 2

    products = product(to_reference, transposed(to_reference))
    pairs = pairs_of_axes(metric.shape[0])
    second_weights = vector_of([(1 if a == b else 2) * products[a, b, ...] for a, b in pairs])
    curvature = cell_map.curvature if displacement is None else cell_map.curvature + displacement.curvature
    drift = -applied(curvature, second_weights)
    if inverse_radius is not None:
        drift = vector_of([drift[0, ...], drift[1, ...] + inverse_radius])
    return CellGeometry(metric, second_weights, drift)


def moved_geometry(
    unmoved: Setting,
    jacobians: AnyArray,
    displacement: Displacement | None,
    cell_map: CellMap | None,
    axisymmetric: bool,
) -> Setting:
    """Return the geometry of some points after a `displacement`. `jacobians` are as in `Points`."""
    inverse = None
    places = unmoved.places
    weights = unmoved.weights
    normals = unmoved.normals
    offsets = unmoved.offsets
    deformation = jacobians
    if displacement is not None:
        places = places + displacement.value
        offsets = offsets + displacement.offsets
        gradient = displacement.gradient
        deformation = plus_diagonal(gradient, 1) if jacobians is None else jacobians + gradient
    if deformation is not None:
        minors = cofactors(deformation)
        stretch = dot(deformation[0, ...], minors[0, ...])
        inverse = transposed(minors) * (1 / stretch)
        if normals is not None:  # Nanson's formula
            normals = applied(minors, normals)
            stretch = namespace(normals).sqrt(dot(normals, normals))
            normals = normals / stretch
        weights = weights * stretch
    inverse_radius = None
    if axisymmetric:
        weights = weights * (2 * np.pi) * places[1, ...]
        inverse_radius = 1 / places[1, ...]
    cell = None if cell_map is None else _cell_geometry(cell_map, displacement, inverse, inverse_radius)
    return Setting(None, places, inverse, weights, normals, offsets, inverse_radius, cell=cell)


def moved(setting: Setting, field: AnyField) -> AnyField:
    """Return a field with its gradient along the moved shape's axes, from one along the unmoved mesh's."""
    return field if setting.inverse is None else field._replace(gradient=product(field.gradient, setting.inverse))


def whole_velocity(setting: Setting, flow: Values) -> tuple[Field, AnyArray]:
    """Return the velocity on the moved shape with any swirl, and the inverse radius if the terms need that."""
    velocity = moved(setting, flow[VELOCITY])
    if SWIRL not in flow:
        return velocity, setting.inverse_radius
    return swirl.cylindrical(velocity, moved(setting, flow[SWIRL]), setting.inverse_radius), None


def pressure_at(setting: Setting, pressure: Field) -> AnyArray:
    """Return the pressure (samples, points), from its cells' central values and slopes."""
    return pressure.value[0, ...] + dot(pressure.gradient[0, ...], setting.offsets)
