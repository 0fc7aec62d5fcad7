"""The examples to which cubature is fitted. An example's error is one of the solution's, or of an output's."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.anchors import Anchors
from ..._case.results import reported_change
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._fem.quadrature import Quadrature
from ..._full_model.scales import relative
from ..._online.cubature.equations import CubatureSystem, Openings
from ..._online.cubature.tables import Inputs
from ..._physics.integrands import paired
from ..._records.cubature import Rule, StoredSolutions
from ..._reduced.cubature.guess import Interpolant
from ..._reduced.cubature.outputs import OutputIntegral, output_integrals, shares
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import slices, thread_map
from ..._types import Array
from ..clock import CUBATURE
from .nnls import every_point, fit_rule
from .snapshots import Collector, sizes

_ANCHORS = 8
_PIECE = 1024  # points that are handled at once
_CHUNK = 64  # samples that are handled at once
_DISTURBANCE = 3  # times the error that is allowed. The rule must also match Newton's matrix, in every direction.
_FEW_POINTS = 96  # An output's integral with no more keeps them all.
_OUTPUT_SHARE = 0.25  # of the error that is allowed
_TESTS_FOR_EACH_STATE = 2
_SINGLE_PRECISION_ERROR = 1e-5  # Examples for a larger error are kept in single precision.

Result = TypeVar("Result")


class _OutOfTimeError(Exception):
    """The rows that a fit asks for would not be made in time."""


class _States(NamedTuple):
    """Flows near the solutions."""

    inputs: Inputs
    x: Array
    scales: Array  # (B, unknowns): what each unknown's error is relative to
    importance: Array  # (B, outputs + 1): the relative error that a unit of each raw output, or of the level, makes


def output_importance(collector: Collector) -> Array:
    """Return, at each snapshot, the largest relative change in any output for each unit of each raw one."""
    case = collector.model.case
    state = collector.state
    raw = state.snapshots.raw_outputs
    steps = 1e-4 * abs(state.snapshots.raw_outputs).max(axis=0) + 1e-150
    result = np.zeros(raw.shape)
    for column, step in enumerate(steps):
        change = reported_change(case, state.parameters, raw, step * np.eye(len(steps))[[column] * len(raw)])
        result[:, column] = np.nan_to_num(relative(change, state.output_scales), posinf=0).max(axis=1) / step
    return result


def host_inverses(matrices: Array) -> Array:
    """Return the inverses of some `matrices` (count, n, n). That of a singular one is zero."""
    backend = NumPyBackend()
    return np.nan_to_num(backend.download(backend.inverse(backend.upload(matrices))))


class _Linearized(NamedTuple):
    """The reduced equations on every point of the mesh, linearised at a few anchors."""

    anchors: Anchors
    inverses: Array  # (anchors, n, n): of Newton's matrices
    adjoints: Array  # (anchors, the forces' tests, n)


class RuleFitter:
    """The maker of the examples that a model's rules are fitted to: for the equations, and for the outputs."""

    def __init__(
        self,
        collector: Collector,
        projection: Projection,
        stored: StoredSolutions,
        draw: Callable[[int], Array],
        error: float,
    ) -> None:
        """Prepare to fit rules to within `error`. `stored` has the snapshots, and `draw` gives fresh samples."""
        self._collector = collector
        self._projection = projection
        self._draw = draw
        self._error = error
        self._parameters = projection.case.parameters
        self._rng = np.random.default_rng(collector.options.seed)
        self._guess = Interpolant(self._parameters, stored.parameters, stored.x, stored.stretch)
        self._snapshots = Anchors(self._parameters, stored.parameters, stored.stretch)
        self._sizes = sizes(collector.model, collector.state.snapshots)
        self._layout = projection.host_unknowns.layout
        of_level = np.sqrt(collector.model.space.n_cells) / self._layout.column(self._sizes, PRESSURE)
        self._importance = np.column_stack([output_importance(collector), of_level])
        self._seconds_for_a_row = 0.0

    def _states(self, count: int) -> _States:
        """Return flows at so many fresh samples: interpolated, and disturbed by a few times the error allowed."""
        layout = self._layout
        values = self._draw(count)
        nearest = self._snapshots.nearest(values)
        scales = layout.repeated(self._sizes[nearest])
        modes_of_own_field = layout.repeated(layout.table(layout.sizes))
        noise = self._rng.standard_normal(scales.shape) / np.sqrt(modes_of_own_field)
        x = self._guess(values) + _DISTURBANCE * self._error * scales * noise
        return _States(self._projection.expander.inputs(values), x, scales, self._importance[nearest])

    def _on_pieces(self, quadrature: Quadrature, work: Callable[[Quadrature, slice], Result]) -> list[Result]:
        """Return the results of some `work` on each piece of the points, which is told where the piece lies."""

        def run(piece: slice) -> Result:
            with np.errstate(all="ignore"):
                return work(quadrature.weighted(piece), piece)

        return thread_map(run, slices(len(quadrature), _PIECE))

    def _system(self, quadrature: Quadrature, *, with_openings: bool = False) -> CubatureSystem:
        """Return the share of the equations that some points in the cells have, and perhaps that of the openings."""
        backend = NumPyBackend()
        tables = self._projection.tables(backend, quadrature)
        openings = self._projection.openings if with_openings else Openings()
        return CubatureSystem(backend, self._projection.host_unknowns, tables, openings)

    def _slopes(self, values: Array) -> Array:
        """Return Newton's matrices on every point, with the forces' rows below: (B, n + their tests, n)."""
        inputs = self._projection.expander.inputs(values)
        x = self._guess(values)

        def on_piece(quadrature: Quadrature, piece: slice) -> Array:
            system = self._system(quadrature, with_openings=piece.start == 0)
            each = [system.equations(inputs.at(one)).slopes(x[one]) for one in slices(len(values), 1)]
            return np.array([np.vstack([np.asarray(part) for part in slopes]) for slopes in each])

        return np.nan_to_num(np.sum(self._on_pieces(self._projection.model.domain, on_piece), axis=0))

    @cached_property
    def _linearized(self) -> _Linearized:
        clock = self._collector.clock
        points = self._parameters.cluster_centers(self._draw(512), _ANCHORS)
        start = clock.elapsed()
        slopes = self._slopes(points[:1])
        # They may take a third of the fit's time.
        if more := clock.affordable(len(points) - 1, 3 * (clock.elapsed() - start), CUBATURE):
            slopes = np.concatenate([slopes, self._slopes(points[1 : 1 + more])])
        matrices, of_forces = np.split(slopes, [self._layout.size], axis=1)
        inverses = host_inverses(matrices)
        return _Linearized(Anchors(self._parameters, points[: len(slopes)]), inverses, of_forces @ inverses)

    def _random_tests(self, states: _States) -> tuple[Array, Array]:
        """Return rows over the unknowns and over the forces, against which a residual's mean square is its error's."""
        anchors, inverses, adjoints = self._linearized
        reactions = self._projection.reactions
        of_outputs = self._rng.standard_normal(states.importance.shape) * states.importance
        weights = of_outputs[:, reactions.columns] * reactions.weights(states.inputs)
        tests = self._rng.standard_normal(states.x.shape) / states.scales
        for anchor, rows in anchors.share_out(states.inputs.values, np.arange(len(tests))):
            tests[rows] = tests[rows] @ inverses[anchor] - weights[rows] @ adjoints[anchor]
        return tests, weights

    def _residual_rows(self, count: int) -> Array:
        """Return about `count` examples (rows, points): each point's share of a residual against a random test."""
        clock = self._collector.clock
        if clock.affordable(count, self._seconds_for_a_row, CUBATURE) < count:
            raise _OutOfTimeError
        states = self._states(math.ceil(count / _TESTS_FOR_EACH_STATE))
        domain = self._projection.model.domain
        tests = [self._random_tests(states) for _ in range(_TESTS_FOR_EACH_STATE)]
        start = clock.elapsed()
        dtype = np.float32 if self._error > _SINGLE_PRECISION_ERROR else np.float64
        rows = np.empty((len(tests), len(states.x), len(domain)), dtype)

        def fill(quadrature: Quadrature, piece: slice) -> None:
            system = self._system(quadrature)
            for chunk in slices(len(states.x), _CHUNK):
                equations = system.equations(states.inputs.at(chunk))
                integrand = equations.integrand(states.x[chunk])
                for table, (directions, weights) in zip(rows, tests, strict=True):
                    test = system.cells.modes.combined(equations.changes(directions[chunk]))
                    table[chunk, piece] = paired(test, integrand)
                    if weights.size:
                        of_forces = system.cells.reactions.combined({VELOCITY: weights[chunk]})
                        table[chunk, piece] += paired(of_forces, integrand)

        self._on_pieces(domain, fill)
        self._seconds_for_a_row = (clock.elapsed() - start) / count
        return _finite(rows.reshape(-1, len(domain)))

    def _in_time(self, points: int) -> bool:
        self._collector.report(f"full solves: {len(self._snapshots)}, cubature points: {points}", None)
        return self._collector.clock.left(CUBATURE) > 0

    def cells(self) -> Rule:
        """Return the rule of the equations. If time runs out, it has every point."""
        try:
            return fit_rule(self._residual_rows, self._error, self._in_time)
        except _OutOfTimeError:
            return every_point(len(self._projection.model.domain))

    def _integral_rows(self, integral: OutputIntegral, count: int) -> Array:
        """Return about `count` examples (rows, points): each point's share of an output's integral."""
        states = self._states(count // 2 if integral.mean else count)
        expanded = self._projection.expanded(states.inputs, states.x)

        def find(quadrature: Quadrature, _: slice) -> tuple[Array, ...]:
            tables = self._projection.tables(NumPyBackend(), quadrature)
            return np.broadcast_arrays(*shares(self._projection, integral, tables, states.inputs, expanded))

        pieces = self._on_pieces(integral.quadrature, find)
        parts = np.hstack([piece[0] for piece in pieces])
        weights = np.hstack([piece[1] for piece in pieces])
        importance = states.importance[:, [integral.column]]
        if integral.kind == "normal":  # It is multiplied by the pressure's level, which is at most a typical pressure.
            importance = importance / states.importance[:, -1:]
        if not integral.mean:
            return _finite(parts * importance)
        # A mean needs the area too, as accurately as the mean itself matters.
        areas = weights.sum(axis=1, keepdims=True)
        of_mean = parts * importance / areas
        of_area = weights / areas * abs(of_mean.sum(axis=1, keepdims=True)).clip(0.1)
        return _finite(np.vstack([of_mean, of_area]))

    def integrals(self) -> Iterator[Rule]:
        """Yield the rule of each of the outputs' integrals. If time runs out, those that are left have every point."""
        clock = self._collector.clock
        for integral in output_integrals(self._projection.model):
            if len(integral.quadrature) <= _FEW_POINTS or clock.left(CUBATURE) <= 0:
                yield every_point(len(integral.quadrature))
            else:
                examples = partial(self._integral_rows, integral)
                yield fit_rule(examples, _OUTPUT_SHARE * self._error, lambda _: clock.left(CUBATURE) > 0)


def _finite(rows: Array) -> Array:
    """Return the `rows`, with zeros in place of any that is not finite."""
    rows[~np.isfinite(rows.sum(axis=1))] = 0
    return rows
