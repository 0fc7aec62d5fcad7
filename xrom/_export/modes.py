"""The flow's picture for an exported page: a few modes of each field, and series for their weights."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.unknowns import PRESSURE, TEMPERATURE, VELOCITY
from .._checks.status import OK
from .._errors import XromError
from .._explorer.scene import Plane, Scene
from .._mesh.mesh import cell_type
from .._mesh.slicing import cut
from .._numerics.chebyshev import Series, fit_series
from .._numerics.pod import by_gram_matrix
from .._outputs.derived import nodal_pressure_matrix
from .._pictures.common import fan
from .._reduced.fields import everything
from .._reduced.flows import Flows
from .._types import Array
from .samples import Source

SHAPE = "the shape"  # No field can have this name.
_SAMPLES = 2048
_FOR_THE_MODES = 384
_CHECKED = 96
_BLOCK = 64
_ACCURACY = 0.004  # that is aimed at, relative to a field's own size
_MOST_MODES = 48
_LEAST_MODES = 4
_MOST_NUMBERS = 1_200_000  # in all the modes. Each takes 2.7 bytes of the page.
_MOST_TERMS = 250
_LARGEST_STEP = 32767


class Canvas:
    """The points at which the page has its fields: a plane mesh's nodes, or the corners of one slice of a 3-D one."""

    def __init__(self, source: Source, scene: Scene, plane: Plane | None) -> None:
        self._model = source.answerer.reduced.full
        self._scene = scene
        mesh = self._model.case.mesh
        if plane is None:
            ends = np.repeat(np.arange(len(mesh.nodes))[:, None], 2, axis=1)
            shares = np.zeros(len(ends))
            self.triangles = mesh.cells[:, fan(cell_type(mesh).corners)].ravel()
        else:
            found = cut(mesh, *plane)
            ends, first, self.triangles = np.unique(found.ends.reshape(-1, 2), True, True, axis=0)
            shares = found.shares.ravel()[first]
        weights = np.column_stack([1 - shares, shares]).ravel()
        rows = np.repeat(np.arange(len(ends)), 2)
        self._sampling = sparse.csr_array((weights, (rows, ends.ravel())), (len(ends), len(mesh.nodes)))
        self._pressures = self._sampling @ nodal_pressure_matrix(self._model.space)
        self._axes = [axis for axis in range(mesh.nodes.shape[1]) if plane is None or axis != plane.axis]
        self._in_fluid = np.asarray(np.isin(ends, scene.fluid_nodes).all(axis=1))
        self.on_side = scene.on_side(ends)
        self.places = scene.shares(self._sampling @ mesh.nodes)[:, self._axes]

    def exists(self, name: str) -> Array:
        """Return whether a field has a level at each point. A vector has none."""
        if name in (VELOCITY, SHAPE):
            return np.zeros_like(self._in_fluid)
        return self._in_fluid | (name == TEMPERATURE)

    def _sampled(self, nodal: Array) -> Array:
        return np.stack([(self._sampling @ own.reshape(len(own), -1)).T for own in nodal])

    def fields(self, flows: Flows) -> dict[str, Array]:
        """Return each field of some flows: (B, components, points). The pressure is taken as if no cell had moved."""
        case = self._model.case
        gauge = (self._pressures @ flows.fields.sampled(PRESSURE, everything).T).T
        fields = {VELOCITY: self._sampled(flows.velocity()), PRESSURE: flows.true_pressure(gauge)[:, None]}
        fields |= {name: self._sampled(flows.field(name)) for name in case.transported}
        if case.moves:
            moved = self._sampled(self._scene.shares(self._model.nodes(flows.values)))
            fields[SHAPE] = moved[:, self._axes] - self.places.T
        return {
            name: values if name in (VELOCITY, SHAPE) else values * self.exists(name) for name, values in fields.items()
        }

    def true_pressures(self, flows: Flows) -> Array:
        """Return the pressure (B, 1, points) as the explorer has it, on each flow's own shape."""
        nodal = []
        for row in range(len(flows)):
            flow = flows.take(np.array([row]))
            mesh = replace(self._model.case.mesh, nodes=self._model.nodes(flow.values)[0])
            nodal.append(self._scene.field(PRESSURE, flow, mesh, flow.velocity()[0])[0])
        return self._sampled(np.array(nodal)) * self._in_fluid


class Modes(NamedTuple):
    """One field: its level where it exists, plus its size times a weighted sum of modes."""

    modes: Array  # (modes, components * points), as 16-bit multiples of the `steps`
    steps: Array  # (modes,)
    exists: Array  # (points,)
    size: Series
    series: Series  # the level, and then each mode's weight

    def __call__(self, units: Array) -> Array:
        """Return the field (B, components, points) at points of the unit box."""
        level, weights = np.split(self.series(units), [1], axis=1)
        varying = (self.size(units) * weights * self.steps) @ self.modes
        return level[:, None] * self.exists + varying.reshape(len(units), -1, len(self.exists))


def _ok_flows(source: Source, count: int) -> Iterator[Flows]:
    for judged in source.answered(np.random.default_rng(0).permutation(source.draw(count)), _BLOCK):
        if len(rows := np.flatnonzero(judged.status() == OK)):
            yield judged.flows.take(rows)


def _parted(values: Array, exists: Array) -> tuple[Array, Array]:
    """Return a field's mean level (B,) where it exists, and the rest of it, flat."""
    levels = values[:, 0] @ exists / max(exists.sum(), 1)
    return levels, (values - levels[:, None, None] * exists).reshape(len(values), -1)


def _best_modes(rests: Array, most: int) -> Array:
    """Return the fewest modes that hold nearly all of some fields, each relative to its own size."""
    norms = np.linalg.norm(rests, axis=1, keepdims=True)
    if not norms.any():
        return np.full((1, rests.shape[1]), rests.shape[1] ** -0.5)
    found = by_gram_matrix(rests / np.maximum(norms, 0.01 * np.median(norms[norms > 0])))
    needed = np.count_nonzero(np.quantile(found.remainders(), 0.9, axis=0) > _ACCURACY)
    return found.modes[: np.clip(needed, 1, most)]


def _fitted(name: str, units: Array, levels: Array, weights: Array, modes: Array, exists: Array) -> Modes:
    """Return one field's fit. Its weights are taken over a smooth guess of its size, so that weak flows fit too."""
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    typical = float(np.median(norms)) or 1.0
    sizes = np.full_like(norms, typical) if name == SHAPE else norms + 0.02 * typical
    size, _ = fit_series(units, sizes, np.array([0.3 * typical]), 1 + 2 * units.shape[1], logarithmic=True)
    allowed = _ACCURACY * np.append(typical / modes.shape[1] ** 0.5, np.ones(len(modes)))
    most = min(_MOST_TERMS, 1 + len(units) // 6)
    series, _ = fit_series(units, np.column_stack([levels, weights / size(units)]), allowed, most)
    steps = abs(modes).max(axis=1) / _LARGEST_STEP
    return Modes((modes / steps[:, None]).round().astype("<i2"), steps, exists, size, series)


def fit_modes(source: Source, canvas: Canvas) -> dict[str, Modes]:
    """Return the fit of each field, and of the shape if it moves."""
    first = [canvas.fields(flows) for flows in _ok_flows(source, _FOR_THE_MODES)]
    if not first:
        raise XromError("Too few answers are ok to draw the flow from. Train the model further.")
    rests = {name: _parted(np.vstack([own[name] for own in first]), canvas.exists(name))[1] for name in first[0]}
    most = np.clip(_MOST_NUMBERS // sum(own.shape[1] for own in rests.values()), _LEAST_MODES, _MOST_MODES)
    modes = {name: _best_modes(own, most) for name, own in rests.items()}

    units = []
    parts: dict[str, list[Array]] = {name: [] for name in modes}
    for flows in _ok_flows(source, _SAMPLES):
        units.append(source.parameters.spread(flows.values))
        for name, values in canvas.fields(flows).items():
            levels, rest = _parted(values, canvas.exists(name))
            parts[name].append(np.column_stack([levels, rest @ modes[name].T]))
    tables = {name: np.vstack(own) for name, own in parts.items()}
    return {
        name: _fitted(name, np.vstack(units), table[:, 0], table[:, 1:], modes[name], canvas.exists(name))
        for name, table in tables.items()
    }


def picture_errors(source: Source, canvas: Canvas, fits: dict[str, Modes]) -> dict[str, Array]:
    """Return each field's errors at fresh samples, as root mean squares over the points, relative to its range."""
    errors: dict[str, list[Array]] = {name: [np.zeros(0)] for name in fits if name != SHAPE}
    for flows in _ok_flows(source, _CHECKED):
        truths = canvas.fields(flows) | {PRESSURE: canvas.true_pressures(flows)}
        for name in errors:
            points = canvas.exists(PRESSURE if name == VELOCITY else name)
            truth = truths[name][..., points]
            gaps = np.linalg.norm(fits[name](source.parameters.spread(flows.values))[..., points] - truth, axis=1)
            shown = np.linalg.norm(truth, axis=1) if name == VELOCITY else truth[:, 0]
            low, high = np.quantile(shown, [0.01, 0.99] if name == PRESSURE else [0, 1], axis=1)
            spans = high if name == VELOCITY else high - low
            errors[name].append(np.sqrt((gaps**2).mean(axis=1))[spans > 0] / spans[spans > 0])
    return {name: np.concatenate(own) for name, own in errors.items()}
