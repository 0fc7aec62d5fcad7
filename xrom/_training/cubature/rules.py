"""The examples to which cubature is fitted. An example's error is one of the solution's, or of an output's."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.results import reported_change
from ..._fem.quadrature import Quadrature
from ..._full_model.scales import relative
from ..._online.cubature import CubatureSystem, Inputs
from ..._physics.integrands import Values, paired
from ..._records.cubature import Rule, StoredSolutions
from ..._reduced.cubature.guess import Interpolant
from ..._reduced.cubature.outputs import Term, output_terms, shares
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


class RuleFitter:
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
        self._stored = stored
        self._draw = draw
        self._error = error
        self._parameters = projection.case.parameters
        self._rng = np.random.default_rng(collector.options.seed)
        self._guess = Interpolant(self._parameters, stored.parameters, stored.x, stored.stretch)
        self._sizes = sizes(collector.model, collector.state.snapshots)
        unknowns = projection.host_unknowns
        self._counts = [unknowns.modes, unknowns.count - unknowns.modes]
        level = np.sqrt(collector.model.space.n_cells) / self._sizes[:, 1:]
        self._importance = np.hstack([output_importance(collector), level])
        self._seconds_for_a_row = 0.0

    def _states(self, count: int) -> _States:
        values = self._draw(count)
        nearest = self._parameters.distances(values, self._stored.parameters, self._stored.stretch).argmin(axis=1)
        scales = np.repeat(self._sizes[nearest], self._counts, axis=1)
        noise = self._rng.standard_normal(scales.shape) / np.sqrt(np.repeat(self._counts, self._counts))
        x = self._guess(values) + _DISTURBANCE * self._error * scales * noise
        return _States(self._projection.expander.inputs(values), x, scales, self._importance[nearest])

    def _on_pieces(self, quadrature: Quadrature, work: Callable[[Quadrature, slice], object]) -> list:
        def run(piece: slice) -> object:
            with np.errstate(all="ignore"):
                return work(quadrature.weighted(piece), piece)

        return thread_map(run, slices(len(quadrature), _PIECE))

    def _system(self, quadrature: Quadrature) -> CubatureSystem:
        backend = NumPyBackend()
        return CubatureSystem(
            backend, self._projection.host_unknowns, self._projection.tables(backend, quadrature), None
        )

    @cached_property
    def _anchors(self) -> tuple[Array, Array, Array]:
        """A few samples, their inverse Newton matrices, and their forces' adjoints as rows over the unknowns."""
        values = self._parameters.cluster_centers(self._draw(512), _ANCHORS)
        inputs = self._projection.expander.inputs(values)
        x = self._guess(values)

        def matrices(rows: range) -> Array:
            def on_piece(quadrature: Quadrature, _: slice) -> Array:
                system = self._system(quadrature)
                ones = (slice(row, row + 1) for row in rows)
                return np.array([np.vstack(system.jacobian(system.batch(inputs.at(one)), x[one])) for one in ones])

            return np.nan_to_num(sum(self._on_pieces(self._projection.model.domain, on_piece)))

        clock = self._collector.clock
        start = clock.elapsed()
        total = matrices(range(1))
        # They may take a third of the fit's time.
        if more := clock.affordable(len(values) - 1, 3 * (clock.elapsed() - start), CUBATURE):
            total = np.concatenate([total, matrices(range(1, 1 + more))])
        inverses = np.nan_to_num(NumPyBackend().inverse(total[:, : x.shape[1]]))
        return values[: len(total)], inverses, total[:, x.shape[1] :] @ inverses

    def _random_tests(self, states: _States) -> tuple[Array, Array]:
        """Return rows over the unknowns and over the forces, against which a residual's mean square is its error's."""
        values, inverses, adjoints = self._anchors
        reactions = self._projection.reactions
        nearest = self._parameters.distances(states.inputs.values, values).argmin(axis=1)
        of_outputs = self._rng.standard_normal(states.importance.shape) * states.importance
        weights = of_outputs[:, reactions.columns] * reactions.weights(states.inputs)
        tests = self._rng.standard_normal(states.x.shape) / states.scales
        for anchor in np.unique(nearest):
            rows = nearest == anchor
            tests[rows] = tests[rows] @ inverses[anchor] - weights[rows] @ adjoints[anchor]
        return tests, weights

    def _residual_rows(self, count: int) -> Array:
        clock = self._collector.clock
        if clock.affordable(count, self._seconds_for_a_row, CUBATURE) < count:
            raise _OutOfTimeError
        states = self._states(-(-count // _TESTS_FOR_EACH_STATE))
        domain = self._projection.model.domain
        tests = [self._random_tests(states) for _ in range(_TESTS_FOR_EACH_STATE)]
        start = clock.elapsed()
        single = self._error > 1e-5
        rows = np.empty((len(tests), len(states.x), len(domain)), dtype=np.float32 if single else float)

        def fill(quadrature: Quadrature, piece: slice) -> None:
            system = self._system(quadrature)
            for chunk in slices(len(states.x), _CHUNK):
                batch = system.batch(states.inputs.at(chunk))
                integrand = system.integrand(batch, states.x[chunk])
                for table, (directions, weights) in zip(rows, tests, strict=True):
                    test = system.change(batch, directions[chunk])
                    extra = system.cells.reactions.combined(weights[chunk], weights[chunk, :0])
                    table[chunk, piece] = paired(Values(*map(np.add, test, extra)), integrand)

        self._on_pieces(domain, fill)
        self._seconds_for_a_row = (clock.elapsed() - start) / count
        return _finite(rows.reshape(-1, len(domain)))

    def _in_time(self, points: int) -> bool:
        self._collector.report(f"full solves: {len(self._stored.x)}, cubature points: {points}", None)
        return self._collector.clock.left(CUBATURE) > 0

    def cells(self) -> Rule:
        """Return the rule of the equations. If time runs out, it has every point."""
        try:
            return fit_rule(self._residual_rows, self._error, self._in_time)
        except _OutOfTimeError:
            return every_point(len(self._projection.model.domain))

    def _term_rows(self, term: Term, count: int) -> Array:
        states = self._states(count // 2 if term.mean else count)
        velocity, pressure = self._projection.expanded(states.inputs, states.x)

        def find(quadrature: Quadrature, _: slice) -> tuple[Array, ...]:
            tables = self._projection.tables(NumPyBackend(), quadrature)
            return np.broadcast_arrays(*shares(self._projection, term, tables, states.inputs, velocity, pressure))

        parts, weights = (np.hstack(column) for column in zip(*self._on_pieces(term.quadrature, find), strict=True))
        importance = states.importance[:, [term.column]]
        if term.kind == "normal":  # It is multiplied by the pressure's level, which is at most a typical pressure.
            importance = importance / states.importance[:, -1:]
        if not term.mean:
            return _finite(parts * importance)
        areas = weights.sum(axis=1, keepdims=True)
        rows = parts * importance / areas
        return _finite(np.vstack([rows, weights / areas * abs(rows.sum(axis=1, keepdims=True)).clip(0.1)]))

    def integrals(self) -> Iterator[Rule]:
        for term in output_terms(self._projection.model):
            if len(term.quadrature) <= _FEW_POINTS or self._collector.clock.left(CUBATURE) <= 0:
                yield every_point(len(term.quadrature))
            else:
                yield fit_rule(
                    partial(self._term_rows, term),
                    _OUTPUT_SHARE * self._error,
                    lambda _: self._collector.clock.left(CUBATURE) > 0,
                )


def _finite(rows: Array) -> Array:
    rows[~np.isfinite(rows.sum(axis=1))] = 0
    return rows
