"""Weighted points of a mesh, in its cells or on its sides, and a batch of samples' geometry and data there.

Every array ends in the axes (samples, points). One that is the same for all the samples has 1 for their number.
Derivatives are stored along the axes of the unmoved mesh, and the deformation's gradient carries them over.
"""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._case.case import Case
from .._expressions.expression import evaluate
from .._expressions.formulas import SHEAR_RATE, Formula, bindings, uses
from .._numerics.tensors import applied, cofactors, dot, namespace, plus_diagonal, product, transposed
from .._types import AnyArray, Array, Function
from . import rheology
from .navier_stokes import VISCOSITY
from .term import Coefficients, Field, Medium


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


class Displacement(NamedTuple):
    """How far some points have moved."""

    value: AnyArray
    gradient: AnyArray
    offsets: AnyArray  # what it adds to those of the points


class Setting(NamedTuple):
    """All that a batch of samples has at some points that does not depend on the flow. What does not apply is None."""

    parameters: AnyArray  # (m, samples, 1)
    places: AnyArray  # (dimension, samples, points), on the moved shape
    inverse: AnyArray = None  # (dimension, dimension, samples, points): of the deformation's gradient
    weights: AnyArray = None  # (samples, points): on the moved shape, for the whole revolution
    normals: AnyArray = None  # (dimension, samples, points), on sides
    offsets: AnyArray = None  # (dimension, samples, points), as in `Points`
    inverse_radius: AnyArray = None  # (samples, points)
    viscosity: AnyArray = None  # (samples, points): zero where it depends on the shear rate
    load: AnyArray = None  # the body force; on sides, minus the given gauge pressure times the normal
    coefficients: Coefficients = MappingProxyType({})  # (samples, points) each: those of the other terms

    def medium(self, symmetric_stress: bool) -> Medium:
        """Return what the terms read."""
        viscosity = {} if self.viscosity is None else {VISCOSITY: self.viscosity}
        return Medium({**viscosity, **self.coefficients}, symmetric_stress, self.inverse_radius)

    def take(self, xp: Any, rows: AnyArray) -> "Setting":
        """Return the setting of the samples `rows` only."""

        def kept(array: AnyArray) -> AnyArray:
            shared = array is None or array.shape[-2] == 1
            return array if shared else xp.take(array, rows, axis=array.ndim - 2)

        arrays = {name: kept(value) for name, value in self._asdict().items() if name != "coefficients"}
        return Setting(**arrays, coefficients={name: kept(array) for name, array in self.coefficients.items()})


class Device(Protocol):
    """Where arrays are kept: a backend, or the `Host`."""

    xp: Any

    def upload(self, array: Array) -> AnyArray: ...
    def indices(self, array: Array) -> AnyArray: ...
    def pointwise(self, function: Function) -> Function: ...


class Host:
    """The `Device` whose arrays stay as they are, in NumPy."""

    xp: Any = np

    def upload(self, array: Array) -> Array:
        return array

    def indices(self, array: Array) -> Array:
        return array

    def pointwise(self, function: Function) -> Function:
        return function


class _Piecewise:
    """Formulas that each hold at some of the points. The others get zero."""

    def __init__(self, device: Device, formulas: list[Formula], owners: Array) -> None:
        members = [np.flatnonzero(np.isin(owners, formula.where)) for formula in formulas]
        found = [(formula.texts, rows) for formula, rows in zip(formulas, members, strict=True) if len(rows)]
        self._pieces = [(texts, device.indices(rows)) for texts, rows in found]
        self._xp = device.xp
        self._zero = device.upload(np.zeros((1, 1)))
        covered = np.concatenate([np.zeros(0, dtype=int), *(rows for _, rows in found)])
        self._everywhere = len(found) == 1 and len(covered) == len(owners)
        order = np.full(len(owners), len(covered))
        order[covered] = np.arange(len(covered))
        self._order = device.indices(order)

    def __bool__(self) -> bool:
        return len(self._pieces) > 0

    def values(self, names: Callable[[Callable], dict[str, Any]], samples: int, component: int = 0) -> AnyArray:
        """Return one component at every point: (samples, points).

        `names` takes a function that picks some points from an array, and returns what the names stand for there.
        """
        xp = self._xp
        parts = []
        for texts, rows in self._pieces:

            def pick(array: AnyArray, rows: AnyArray = rows) -> AnyArray:
                return array if self._everywhere else xp.take(array, rows, axis=array.ndim - 1)

            value = evaluate(texts[component], names(pick))
            if isinstance(value, float):
                value = self._zero + float(value)
            parts.append(xp.broadcast_to(value, (samples, rows.shape[0])))
        if self._everywhere:
            return parts[0]
        elsewhere = xp.broadcast_to(self._zero, (samples, 1))
        return xp.take(xp.concat([*parts, elsewhere], axis=1), self._order, axis=1)


class CaseAtPoints:
    """A case at some weighted points, on one device. It gives the geometry and the data of any batch of samples."""

    def __init__(self, device: Device, case: Case, points: Points, viscosity: Array) -> None:
        """Upload a case's data at some points. `viscosity` (terms, points) has its affine terms there."""
        self.device = device
        self.xp = device.xp
        self.case = case
        self.size = len(points.weights)

        def shared(part: Array | None) -> AnyArray:
            return None if part is None else device.upload(part[..., None, :])

        self._unmoved = Setting(
            parameters=None,
            places=shared(points.places),
            weights=shared(points.weights),
            normals=shared(points.normals),
            offsets=shared(points.offsets),
        )
        self._jacobians = shared(points.jacobians)
        self._viscosity = device.upload(viscosity)
        formulas = case.formulas
        laws = [one for one in formulas.viscosity if uses(one.texts[0], case.parameters, SHEAR_RATE)]
        self._laws = _Piecewise(device, laws, points.cells)
        self._fluids = _Piecewise(device, [one for one in formulas.viscosity if one not in laws], points.cells)
        self._coefficients = dict[str, _Piecewise]()
        if points.sides is None:
            self._loads = _Piecewise(device, list(formulas.force), points.cells)
            for name, pieces in formulas.coefficients.items():
                self._coefficients[name] = _Piecewise(device, list(pieces), points.cells)
        else:
            self._loads = _Piecewise(device, list(formulas.pressure), points.sides)

    @property
    def shear_dependent(self) -> bool:
        """Whether the viscosity depends on the shear rate at any of the points."""
        return bool(self._laws)

    def geometry(self, values: Array, displacement: Displacement | None) -> Setting:
        """Return the setting at the parameters `values` (B, m), without the viscosity and the load."""
        moves = displacement is not None or self._jacobians is not None
        find = self.device.pointwise(_moved_geometry) if moves else _moved_geometry
        setting = find(self._unmoved, self._jacobians, displacement, self.case.axisymmetric)
        return setting._replace(parameters=self.device.upload(values.T[..., None]))

    def setting(self, values: Array, displacement: Displacement | None) -> Setting:
        """Return the geometry and the data at the parameters `values` (B, m)."""
        return self.with_data(values, self.geometry(values, displacement))

    def with_data(self, values: Array, setting: Setting) -> Setting:
        """Return the `setting` with its coefficients and load. In cells, only its parameters and places are used."""
        case = self.case
        viscosity = self.device.upload(case.parameters.evaluate(case.viscosity.coefficients, values)) @ self._viscosity
        if self._fluids:
            viscosity = viscosity + self._values(self._fluids, setting)
        load = None
        if self._loads and setting.normals is None:
            load = self.xp.stack([self._values(self._loads, setting, axis) for axis in range(case.dimension)])
        elif self._loads:
            ambient = self.device.upload(case.ambient_pressures(values)[:, None])
            load = (ambient - self._values(self._loads, setting)) * setting.normals
        coefficients = {name: self._values(pieces, setting) for name, pieces in self._coefficients.items()}
        return setting._replace(viscosity=viscosity, load=load, coefficients=coefficients)

    def _values(self, pieces: _Piecewise, setting: Setting, component: int = 0, **others: AnyArray) -> AnyArray:
        def names(pick: Callable) -> dict[str, Any]:
            picked = {name: pick(array) for name, array in others.items()}
            return bindings(self.case.parameters, setting.parameters, pick(setting.places), **picked)

        samples = max(array.shape[-2] for array in (setting.parameters, *others.values()))
        return pieces.values(names, samples, component)

    def viscosity_at(self, setting: Setting, shear_rate: AnyArray) -> AnyArray:
        """Return the viscosity (samples, points) at a given `shear_rate`."""
        if not self._laws:
            return setting.viscosity
        return setting.viscosity + self._values(self._laws, setting, shear_rate=shear_rate)

    def shear_rate(self, setting: Setting, velocity: Field) -> AnyArray:
        """Return the shear rate (samples, points) of a `velocity` whose gradient is along the unmoved mesh's axes."""
        squares = self.device.pointwise(_squared_shear_rate)(setting.inverse, setting.inverse_radius, velocity)
        return rheology.floored_rate(squares, setting.weights)

    def in_flow(self, setting: Setting, velocity: Field) -> Setting:
        """Return the `setting` with the viscosity that the fluid has at this `velocity`, as for `shear_rate`."""
        if not self._laws:
            return setting
        return setting._replace(viscosity=self.viscosity_at(setting, self.shear_rate(setting, velocity)))


def _squared_shear_rate(inverse: AnyArray, inverse_radius: AnyArray, velocity: Field) -> AnyArray:
    on_the_shape = _along_moved_axes(inverse, velocity)
    return rheology.strain_product(on_the_shape, on_the_shape, inverse_radius)


def _moved_geometry(
    unmoved: Setting, jacobians: AnyArray, displacement: Displacement | None, axisymmetric: bool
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
    return Setting(None, places, inverse, weights, normals, offsets, inverse_radius)


def _along_moved_axes(inverse: AnyArray, field: Field) -> Field:
    return field if inverse is None else Field(field.value, product(field.gradient, inverse))


def moved(setting: Setting, field: Field) -> Field:
    """Return a field with its gradient along the moved shape's axes, from one along the unmoved mesh's."""
    return _along_moved_axes(setting.inverse, field)


def pressure_at(setting: Setting, pressure: Field) -> AnyArray:
    """Return the pressure (samples, points), from its cells' central values and slopes."""
    return pressure.value[0, ...] + dot(pressure.gradient[0, ...], setting.offsets)
