"""A cubature model in the making: its bases, and what tests flows in their span on the whole mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._backends.compiled import CompiledBackend
from ..._case.blocks import turns_of_entries
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._online.cubature.anchored import solve_anchored
from ..._online.cubature.equations import CubatureEquations
from ..._online.cubature.tables import Inputs
from ..._records.cubature import OUTPUT_ERRORS, AnchorMatrices, Cubature, Expansions, Magnitudes, Rule, StoredSolutions
from ..._records.mesh_survey import MeshSurvey
from ..._records.trained import FORMAT_VERSION
from ..._reduced.cubature.engine import CubatureEngine, Reading
from ..._reduced.cubature.errors import field_sizes
from ..._reduced.cubature.guess import best_stretch
from ..._reduced.cubature.model import CubatureModel
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import serial_blas, thread_map
from ..._types import Array, DeviceArray
from ..clock import ANCHORS
from ..validation import Examined
from .bases import build_bases
from .examples import Examples
from .nearby import NearbyFlows
from .neighbours import with_neighbours
from .nnls import every_point
from .on_the_mesh import OnTheMesh
from .rules import output_rules
from .screen import Screen
from .snapshots import Collector, sizes, speeds_of

REMAINDER = 0.12  # of the tolerance: the part of any snapshot that the bases may leave out
_SINGLE_NOISE = 0.02  # of the tolerance: the error that single precision may add to the residual on the mesh
_LAST_STEP = 0.08  # of the tolerance, in a solve on the mesh
_ROUGH_STEP = 0.5
_MOST_STEPS = 24


def _magnitudes(collector: Collector) -> Magnitudes:
    snapshots = collector.state.snapshots
    speeds = speeds_of(collector.model, snapshots)
    moving = speeds > 0
    ratios = snapshots.stresses[moving] / speeds[moving] if moving.any() else np.ones(1)
    layout = collector.model.case.layout
    typical = np.median(sizes(collector.model, snapshots), axis=0).tolist()
    return Magnitudes(
        least_speed=float(np.median(snapshots.least_speeds)),
        least_pressure=collector.scales.pressure_floor * float(ratios.min()),
        stress=float(np.median(ratios)),
        typical=dict(zip(layout.names, typical, strict=True)) if collector.model.case.scalars else {},
    )


def stored_solutions(projection: Projection, values: Array, x: Array, stress: float) -> StoredSolutions:
    """Return the solutions `x` at `values`, with the stretch of the box that interpolates between them best."""
    layout = projection.host_unknowns.layout
    expanded = projection.expanded(projection.expander.inputs(values), x)
    norms = projection.norms(projection.with_level(expanded, np.zeros(len(x))))
    scales = projection.case.layout.shared(norms + 1e-3 * norms.max(axis=0) + np.finfo(float).tiny ** 0.25)
    layout.column(scales, PRESSURE)[...] += stress * layout.column(scales, VELOCITY)
    return StoredSolutions(values, x, best_stretch(projection.case.parameters, values, x, layout.repeated(scales)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _EquationsOnTheMesh(CubatureEquations):
    """A batch's reduced equations, with the cells' share from every cell."""

    inputs: Inputs
    mesh: OnTheMesh

    def take(self, rows: DeviceArray) -> "_EquationsOnTheMesh":
        return replace(super().take(rows), inputs=self.inputs.at(np.asarray(rows)))

    def residual(self, x: DeviceArray) -> DeviceArray:
        rows = self.mesh.exact(self.inputs, np.asarray(x)).rows
        return self.completed(self.mesh.layout_of_rows.parts(rows), self.coefficients(x))


class Draft:
    """The bases of the snapshots so far, from which models with any points and weights are made."""

    def __init__(
        self, collector: Collector, expansions: Expansions, screen: Screen | None, draw: Callable[[int], Array]
    ) -> None:
        """Build the bases. With no `screen`, nothing can be fitted. `draw` gives so many fresh samples."""
        model = collector.model
        state = collector.state
        self.collector = collector
        self.tol = collector.tolerance
        self.screen = screen
        remainder = state.tightness * REMAINDER * self.tol
        bases, x, of_neighbours = build_bases(model, expansions, state.snapshots, self.tol, remainder)
        self.projection = Projection(model, expansions, bases, self.tol)
        magnitudes = _magnitudes(collector)
        stored = stored_solutions(self.projection, state.parameters, x, magnitudes.stress)
        if not state.stability.branching:
            places, rows = with_neighbours(model.case.parameters, state.parameters, x, of_neighbours)
            stored = replace(stored, parameters=places, x=rows)
        self.flows = NearbyFlows(collector, self.projection, stored, draw)
        m = state.parameters.shape[1]
        points = model.case.parameters.cluster_centers(draw(64), 1) if screen is None else screen.anchors.points
        self._record = Cubature(
            case=model.case,
            bases=bases,
            output_scales=state.output_scales,
            stability=state.stability,
            mesh_survey=MeshSurvey.unsurveyed(state.case),
            report={"validation": {"tol": self.tol}},
            trained_format=FORMAT_VERSION,
            expansions=expansions,
            cells=every_point(len(model.domain)),
            weights=np.zeros((0, 0)),
            integrals=tuple(output_rules(self.projection, self.flows, self.tol, collector.clock)),
            stored=stored,
            anchors=AnchorMatrices(points, np.ones(m) if screen is None else screen.stretch, np.zeros((0, 0, 0))),
            magnitudes=magnitudes,
            single_precision=False,
            separates=screen is not None and bool(screen.amplifications.any()),
            regression=(),
        )

    def model_of(self, trained: Cubature) -> CubatureModel:
        """Return a record with these bases, at work on the host."""
        reduced = CubatureModel(trained, CompiledBackend(), self.collector.model)
        reduced.projection = self.projection
        return reduced

    def model(self, cells: Rule, weights: Array, precision: str) -> CubatureModel:
        """Return the model with some points and weights, and its anchors' matrices. If time is short there are fewer.

        Its quick route is in this `precision`.
        """
        trained = replace(self._record, cells=cells, weights=weights, single_precision=precision == "float32")
        engine = self.model_of(trained).quick_engine
        backend = engine.backend
        clock = self.collector.clock
        # How a passive field responds to the others grows with its own size, which may differ by decades around an
        # anchor. So that is left out, and the field follows one step behind.
        turns = turns_of_entries(trained.case, self.projection.host_unknowns.layout)
        kept = turns[:, None] == turns

        def inverse(point: Array) -> Array:
            with backend.scope(), serial_blas():
                matrices = engine.equations(point[None]).newton_matrices(backend.upload(self.flows.guess(point[None])))
                in_double = np.asarray(matrices, dtype=float) * kept
                return np.nan_to_num(np.asarray(backend.inverse(in_double))[0])

        points = trained.anchors.parameters
        start = clock.elapsed()
        inverses = [inverse(points[0])]
        more = clock.affordable(len(points) - 1, clock.elapsed() - start, ANCHORS)
        inverses += thread_map(inverse, list(points[1 : 1 + more]))
        anchors = replace(trained.anchors, parameters=points[: len(inverses)], inverses=np.array(inverses))
        return self.model_of(replace(trained, anchors=anchors))

    def model_with_every_point(self) -> CubatureModel:
        """Return the model that has no hyper-reduction."""
        return self.model(self._record.cells, self._record.weights, "float64")

    @cached_property
    def mesh(self) -> OnTheMesh:
        """The evaluator on the whole mesh. It is in single precision if that hardly changes the screen's estimates."""
        assert self.screen is not None
        values = self._record.stored.parameters[:8]
        inputs = self.projection.expander.inputs(values)
        single = OnTheMesh(self.projection, "float32", self.screen.tests)
        double = OnTheMesh(self.projection, "float64", self.screen.tests)
        x = self._record.stored.x[:8]
        in_single = single.exact(inputs, x, tested=True).tested
        in_double = double.exact(inputs, x, tested=True).tested
        noise = self.screen.at_own_anchors(values, in_single - in_double)
        in_outputs = self.screen.columns.part(noise, OUTPUT_ERRORS) * self.flows.sizes(values).importance[:, :-1]
        in_fields = self._relative_distances(values, noise)
        return single if max(in_fields.max(), abs(in_outputs).max(initial=0)) <= _SINGLE_NOISE * self.tol else double

    def _relative_distances(self, values: Array, table: Array) -> Array:
        """Return the worst relative error (B,) of any field, from a `table` of the screen's columns."""
        assert self.screen is not None
        return (self.screen.field_errors(table) / self.flows.sizes(values).fields).max(axis=1)

    def examples(self, inputs: Inputs, x: Array) -> Examples:
        """Return the flows whose unknowns are `x`, with what the mesh gives for them. That is NaN if it folds."""
        assert self.screen is not None
        rows, tested = self.mesh.exact(inputs, x, tested=True)
        with np.errstate(over="ignore"):  # A solve may have diverged.
            distances = self._relative_distances(inputs.values, self.screen.at_own_anchors(inputs.values, tested))
        return Examples(inputs, x, rows, tested, distances)

    def force_errors(self, engine: CubatureEngine, examples: Examples) -> Array:
        """Return what the mesh adds to the raw outputs (B, outputs) that an `engine` reads from some `examples`."""
        exact = examples.rows[:, self.projection.rows.size :]
        own = engine.reactions(examples.inputs, engine.backend.upload(examples.x))
        return self.projection.reactions.outputs(examples.inputs, exact - own)

    def screened(self, engine: CubatureEngine, examples: Examples, reading: Reading) -> Errors:
        """Return the errors of some `examples`, and of an `engine`'s `reading` of them, as the screen sees those."""
        assert self.screen is not None
        values = examples.inputs.values
        table = self.screen.at_own_anchors(values, examples.tested, reading.norms)
        self.screen.columns.part(table, OUTPUT_ERRORS)[...] += self.force_errors(engine, examples)
        return self.screen.errors(values, table, reading.raw_outputs, field_sizes(self._record, reading.norms))

    def try_bases(self, reduced: CubatureModel, values: Array) -> Examined:
        """Return how the bases do at some samples with no hyper-reduction. A rough model lends its matrices.

        A sample that is not solved so tells nothing of the bases, and counts as exact.
        """
        engine = reduced.quick_engine
        order = np.argsort(reduced.anchors.nearest(values), kind="stable")
        inputs = self.projection.expander.inputs(values[order])
        anchors = reduced.anchors.nearest(inputs.values)
        with engine.backend.scope():
            equations = _EquationsOnTheMesh(**vars(engine.system.equations(inputs)), inputs=inputs, mesh=self.mesh)
            guess = engine.backend.upload(self.flows.guess(inputs.values))
            rough = engine.solve(inputs, guess, anchors, _ROUGH_STEP * self.tol, _MOST_STEPS)
            guess = np.where(rough.converged[:, None], np.asarray(rough.x), np.asarray(guess))
            outcome = solve_anchored(equations, guess, anchors, engine.inverses, _LAST_STEP * self.tol, _MOST_STEPS)
            examples = self.examples(inputs, np.asarray(outcome.x, dtype=float))
            reading = engine.read(inputs, outcome.x)
            raw_outputs = reading.raw_outputs + self.force_errors(engine, examples)
            assert self.screen is not None
            table = self.screen.at_own_anchors(inputs.values, examples.tested, reading.norms)
            errors = self.screen.errors(inputs.values, table, raw_outputs, field_sizes(self._record, reading.norms))
        errors.put(~outcome.converged, Errors(np.zeros(1), np.zeros(1)))
        raw_outputs[~outcome.converged] = 0
        back = np.argsort(order)
        return Examined(errors.at(back), raw_outputs[back])
