"""Whether a sample's data are like those that the mesh-free estimate was fitted and checked on.

That estimate reads a few points, so it cannot see a move, a viscosity or a load that lies between them. But those are
known functions. Each is evaluated at every place where it applies, and summed with fixed random signs into a short
*sketch*, which any change anywhere alters. The sketches of training's samples lie in a box along their principal axes.
A sample whose sketch is outside that box has data that training never saw.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.unknowns import VELOCITY
from ..._expressions.expression import evaluate, names_in
from ..._expressions.formulas import SHEAR_RATE, Formula, bindings, formula_values, uses
from ..._fem.quadrature import Quadrature
from ..._mesh.cells import AXES
from ..._numerics.pod import pod
from ..._online.cubature.tables import Inputs
from ..._records.cubature import Cubature
from ..._runtime.threads import slices
from ..._types import AnyArray, Array, DeviceArray
from .projection import Projection

_SKETCH = 128  # numbers for each field
_WIDENING = 2.0  # of the box that holds training's samples
_OUTLIERS = 2  # along each axis, which that box may leave out,
_MANY = 200  # if there are so many samples
_NEGLIGIBLE = 0.1  # times the tolerance: a relative change of the data that needs no training
_LEAST_COEFFICIENT = 1e-30
_CACHE = 2**16  # values at a time, on the CPU
_SOME = 16  # snapshots, from which typical values are taken
_SLOW = 0.1  # of a typical speed
_SHEAR_RATES = (0.03, 1.0, 30.0)  # times a typical one: where a viscosity law is sampled


class _Typical(NamedTuple):
    """Sizes in the slowest flows that training saw. A change of the data matters as it compares with these."""

    cell: float  # a small cell's half width
    speed: float  # the velocity's norm over the nodes
    shear_rate: float
    stress: float  # over the density
    excesses: dict[str, float]  # each transported field's mean

    @staticmethod
    def of(trained: Cubature, projection: Projection) -> "_Typical":
        """Return the sizes in a model's slowest snapshots."""
        space = projection.model.space
        snapshots = projection.whole.joined({VELOCITY: trained.bases.snapshots})
        speeds = projection.whole.column(projection.norms(snapshots), VELOCITY)
        speed = float(np.quantile(speeds[speeds > 0], 0.1)) if speeds.any() else 1.0
        if trained.case.swirls:
            speed = max(speed, _SLOW * trained.magnitudes.typical[VELOCITY])
        some = slice(min(len(trained.bases.parameters), _SOME))
        expanded = projection.expanded(
            projection.expander.inputs(trained.stored.parameters[some]), trained.stored.x[some]
        )
        unknowns = trained.case.layout.unknowns
        means = {
            name: trained.bases.scalars[name][:, unknowns[name].extent].mean(axis=1)
            for name in trained.case.transported
        }
        return _Typical(
            excesses={name: float(np.median(expanded[name] @ own)) for name, own in means.items()},
            cell=float(np.quantile(space.half_widths.min(axis=1), 0.05)),
            speed=speed,
            shear_rate=speed / math.sqrt(space.n_nodes) / space.width,
            stress=trained.magnitudes.stress * speed / math.sqrt(space.n_cells),
        )


class _Places(NamedTuple):
    unmoved: Array  # (dimension, places)
    motion: Array | None = None  # (dimension, motion terms, places): each term's displacement there


class _FieldSketch:
    """One expression at many places, as a few signed sums whose norm is about its root mean square."""

    def __init__(
        self,
        backend: Backend,
        projection: Projection,
        text: str,
        places: _Places,
        measure: Callable[[AnyArray, Inputs], AnyArray],
        variables: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        """Prepare the sketch of the expression `text` at some `places`, with these values of its `variables`.

        `measure` turns its values (B, places) into pure numbers, in which a change of 1 is a large one.
        """
        self._backend = backend
        self._parameters = projection.case.parameters
        self._text = text
        self._measure = measure
        if not uses(text, self._parameters, *AXES):
            places = _Places(places.unmoved[:, :1])
        count = places.unmoved.shape[1]
        self._width = min(count, _SKETCH)
        # Some places are repeated with no weight, so that every sum has as many.
        padded = np.arange(math.ceil(count / self._width) * self._width)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(padded)) / np.sqrt(count)
        signs[count:] = 0
        self._signs = backend.upload(signs.reshape(-1, self._width))
        self._unmoved = backend.upload(places.unmoved[:, None, padded % count])
        self._motion = None if places.motion is None else backend.upload(places.motion[..., padded % count])
        self._variables = {name: backend.upload(np.full((1, 1), value)) for name, value in variables.items()}

    def _of_chunk(self, inputs: Inputs) -> DeviceArray:
        backend = self._backend
        xp = self._backend.xp
        places = self._unmoved if self._motion is None else self._unmoved + backend.upload(inputs.motion) @ self._motion
        columns = backend.upload(inputs.values.T[..., None])
        values = evaluate(self._text, bindings(self._parameters, columns, places, **self._variables))
        values = xp.broadcast_to(self._measure(values, inputs), (len(inputs.values), places.shape[-1]))
        return xp.sum(xp.reshape(values, (len(inputs.values), -1, self._width)) * self._signs, axis=1)

    def __call__(self, inputs: Inputs) -> Array:
        """Return each sample's sketch: (B, sums)."""
        backend = self._backend
        count = len(inputs.values)
        size = self._unmoved.shape[-1]
        chunks = slices(count, _CACHE // size) if backend.on_cpu else backend.chunks(count, 16 * size)
        with backend.scope():
            return backend.download(backend.xp.concat([self._of_chunk(inputs.at(chunk)) for chunk in chunks]))


def _varying(projection: Projection, formula: Formula) -> list[str]:
    """Return the components of a formula that can differ between samples."""
    case = projection.case
    variables = {*case.parameters.names, *(AXES[: case.dimension] if case.moves else ())}
    return [text for text in formula.texts if names_in(text) & variables - case.parameters.constants.keys()]


def _moved_places(projection: Projection, text: str, quadrature: Callable[[], Quadrature]) -> _Places:
    """Return the places at which a formula of the moved shape is evaluated."""
    if not uses(text, projection.case.parameters, *AXES):
        return _Places(projection.case.mesh.nodes[:1].T)
    points = quadrature()
    displacements = projection.expansions.displacements
    motion = points.field(points.nodal(displacements)).value if len(displacements) else None
    return _Places(points.points.places, motion)


def _logarithm(backend: Backend, values: DeviceArray) -> DeviceArray:
    """Return the logarithms of a coefficient that may vanish. A change of it then counts by its ratio."""
    logarithms: DeviceArray = backend.xp.log(values + _LEAST_COEFFICIENT)
    return logarithms


def _scaled(factor: float) -> Callable[[AnyArray, Inputs], AnyArray]:
    return lambda values, _: values * factor


def _beside_its_own_size(
    projection: Projection, text: str, places: _Places, typical: _Typical
) -> Callable[[AnyArray, Inputs], AnyArray]:
    """Return the measure that divides an expression by its own root mean square in a typical snapshot."""
    excesses = {name: np.full((1, 1), excess) for name, excess in typical.excesses.items()}
    values = projection.bases.parameters[:_SOME]
    found = formula_values((text,), projection.case.parameters, values, places.unmoved[:, None], **excesses)
    sizes = np.sqrt(np.mean(found**2, axis=(1, 2)))
    return _scaled(1 / float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1 / _LEAST_COEFFICIENT**0.5)


def _field_sketches(backend: Backend, projection: Projection, typical: _Typical) -> Iterator[_FieldSketch]:
    """Yield a sketch for each component of each formula: of moves, coefficients, body forces and openings."""
    case = projection.case
    space = projection.model.space

    def in_cells(formulas: Iterable[Formula]) -> Iterator[tuple[str, _Places]]:
        for formula in formulas:
            for text in _varying(projection, formula):
                yield text, _moved_places(projection, text, partial(Quadrature.in_cells, space, formula.where))

    def on_sides(formulas: Iterable[Formula]) -> Iterator[tuple[str, _Places]]:
        for formula in formulas:
            for text in _varying(projection, formula):
                yield text, _moved_places(projection, text, partial(Quadrature.on_sides, space, formula.where))

    for formula in case.shape.formulas:
        nodes = _Places(case.mesh.nodes[formula.where].T)
        for text in _varying(projection, formula):
            yield _FieldSketch(backend, projection, text, nodes, lambda move, _: move * (1 / typical.cell))
    for text, places in in_cells(case.formulas.viscosity):
        factors = _SHEAR_RATES if uses(text, case.parameters, SHEAR_RATE) else (1.0,)
        for factor in factors:
            variables = {**typical.excesses, SHEAR_RATE: factor * typical.shear_rate}
            yield _FieldSketch(backend, projection, text, places, lambda nu, _: backend.xp.log(nu), variables)
    for text, places in in_cells(itertools.chain(*case.formulas.coefficients.values())):
        yield _FieldSketch(backend, projection, text, places, lambda value, _: _logarithm(backend, value))
    for text, places in in_cells(case.formulas.force):
        scale = _scaled(space.width / typical.stress)
        if uses(text, case.parameters, *case.transported):  # A pressure may hold most of a buoyancy.
            scale = _beside_its_own_size(projection, text, places, typical)
        yield _FieldSketch(backend, projection, text, places, scale, typical.excesses)
    for scalar in case.scalars.values():
        for text, places in in_cells(scalar.diffusivity):
            yield _FieldSketch(backend, projection, text, places, lambda k, _: _logarithm(backend, k), typical.excesses)
        for text, places in (*in_cells(scalar.source), *on_sides(scalar.inflow)):
            scale = _beside_its_own_size(projection, text, places, typical)
            yield _FieldSketch(backend, projection, text, places, scale, typical.excesses)

    def gauge(pressure: Array, inputs: Inputs) -> Array:
        return (pressure - case.ambient_pressures(inputs.values)[:, None]) / typical.stress

    # These are on the host, as the gauge pressure may be a tiny part of the given one.
    for text, places in on_sides(case.loaded_openings):
        yield _FieldSketch(NumPyBackend(), projection, text, places, gauge)


class DataSketch:
    """All of a sample's data as a few pure numbers: the coefficients of its terms, and its formulas' sketches."""

    def __init__(self, trained: Cubature, projection: Projection, backend: Backend) -> None:
        case = projection.case
        self._case = case
        typical = _Typical.of(trained, projection)
        self._fields = list(_field_sketches(backend, projection, typical))
        # What a unit of each term's coefficient amounts to, as a pure number.
        self._motion_sizes = abs(trained.expansions.displacements).max(axis=1, initial=0) / typical.cell
        sizes = trained.magnitudes.typical | {VELOCITY: typical.speed}
        lifts = {name: trained.bases.by_unknown[name][:count] for name, count in projection.lifts.sizes.items()}
        self._lift_sizes = np.concatenate([norm(own, axis=1) / sizes[name] for name, own in lifts.items()])
        viscosity = case.viscosity.combine(case.weights(trained.bases.parameters).viscosity.mean(axis=0))
        shapes = abs(case.viscosity.dense())[:, viscosity > 0]
        self._viscosity_sizes = (shapes / viscosity[viscosity > 0]).max(axis=1, initial=0)

    def __call__(self, inputs: Inputs) -> Array:
        """Return each sample's numbers: (B, numbers)."""
        viscosity = self._case.parameters.evaluate(self._case.viscosity.coefficients, inputs.values)
        terms = [inputs.motion * self._motion_sizes, inputs.lifts * self._lift_sizes, viscosity * self._viscosity_sizes]
        resistances = np.log(self._case.resistances(inputs.values) + _LEAST_COEFFICIENT)
        return np.hstack([*terms, resistances, *(field(inputs) for field in self._fields)])


class Coverage:
    """The range of the data that training saw."""

    def __init__(self, trained: Cubature, projection: Projection, backend: Backend, seen: Array, tol: float) -> None:
        """Find the range of the data at the samples (samples, m) that training has `seen`."""
        self._sketch = DataSketch(trained, projection, backend)
        self._allowance = _NEGLIGIBLE * tol
        with np.errstate(all="ignore"):
            table = np.vstack(
                [self._sketch(projection.expander.inputs(seen[chunk])) for chunk in slices(len(seen), 256)]
            )
        table = table[np.isfinite(table).all(axis=1)]
        self._center = np.median(table, axis=0) if len(table) else np.zeros(table.shape[1])
        offsets = table - self._center
        axes = pod(offsets).modes.T
        # Data that only one or two samples have were met by chance, and nothing was learnt of them.
        ranked = np.sort(abs(offsets @ axes), axis=0)
        reaches = _WIDENING * ranked[: len(ranked) - (_OUTLIERS if len(ranked) >= _MANY else 0)].max(axis=0, initial=0)
        worth_keeping = reaches > 0.01 * self._allowance
        self._axes = axes[:, worth_keeping]
        self._reaches = reaches[worth_keeping]

    def covers(self, inputs: Inputs) -> Array:
        """Return whether each sample's data are like some that training saw: (B,)."""
        offsets = self._sketch(inputs) - self._center
        inside = (offsets @ self._axes).clip(-self._reaches, self._reaches) @ self._axes.T
        return norm(offsets - inside, axis=1) <= self._allowance
