"""From snapshots to a cubature model that can solve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.anchors import Anchors
from ..._case.sampling import without_repeats
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._online.cubature.equations import CubatureSystem
from ..._options import SolveOptions
from ..._records.cubature import AnchorMatrices, Cubature, Expansions, Magnitudes, StoredSolutions
from ..._records.mesh_survey import MeshSurvey
from ..._records.trained import FORMAT_VERSION
from ..._reduced.cubature.engine import Reading
from ..._reduced.cubature.guess import Interpolant, best_stretch
from ..._reduced.cubature.model import CubatureModel
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import thread_map
from ..._types import Array
from ..clock import ANCHORS, POINTS, Clock
from .bases import build_bases
from .rules import RuleFitter, host_inverses, output_importance
from .snapshots import Collector, sizes, speeds_of

_REMAINDER = 0.15  # of the tolerance: the part of the snapshots that the bases may leave out
_CUBATURE_ERROR = 0.18  # of the tolerance: the error that the cubature points may add
_ANCHORS_FOR_EACH_PARAMETER = 8
_MOST_ANCHORS = 16
_STORED_FOR_EACH_SNAPSHOT = 4
_MOST_STORED = 1536
_STORED_TOL = 0.01  # of the tolerance: how closely the stored solutions are solved
_SINGLE_NOISE = 0.03  # of the tolerance: the error that single precision may add


def _magnitudes(collector: Collector) -> Magnitudes:
    snapshots = collector.state.snapshots
    speeds = speeds_of(collector.model, snapshots)
    moving = speeds > 0
    ratios = snapshots.stresses[moving] / speeds[moving] if moving.any() else np.ones(1)
    return Magnitudes(
        least_speed=float(np.median(snapshots.least_speeds)),
        least_pressure=collector.scales.pressure_floor * float(ratios.min()),
        stress=float(np.median(ratios)),
    )


def _stored_solutions(projection: Projection, values: Array, x: Array, stress: float) -> StoredSolutions:
    """Return the solutions `x` at `values`, with the stretch of the box that interpolates between them best."""
    layout = projection.host_unknowns.layout
    expanded = projection.expanded(projection.expander.inputs(values), x)
    norms = projection.norms(projection.with_level(expanded, np.zeros(len(x))))
    sizes = norms + 1e-3 * norms.max(axis=0) + np.finfo(float).tiny ** 0.25
    layout.column(sizes, PRESSURE)[...] += stress * layout.column(sizes, VELOCITY)
    return StoredSolutions(values, x, best_stretch(projection.case.parameters, values, x, layout.repeated(sizes)))


def _stretch(middle: Array, others: list[Array]) -> Array:
    """Return how much a step along each parameter changes Newton's matrix, as a share of the most that any does."""
    changes = host_inverses(middle[None]) @ (np.array(others) - middle)
    rates = np.nan_to_num(np.sqrt(abs(np.einsum("pij,pji->p", changes, changes)))) + np.finfo(float).tiny
    return (rates / rates.max()).clip(0.05)


def _anchors(
    projection: Projection, system: CubatureSystem, stored: StoredSolutions, samples: Array, clock: Clock
) -> AnchorMatrices:
    """Return the anchors, with their inverse Newton matrices. If time is short there are fewer.

    They lie closer together along the parameters that change Newton's matrix most.
    """
    parameters = projection.case.parameters
    backend = system.backend
    guess = Interpolant(parameters, stored.parameters, stored.x, stored.stretch)
    m = samples.shape[1]

    def matrix(point: Array) -> Array:
        with backend.scope():
            equations = system.equations(projection.expander.inputs(point[None]))
            return backend.download(equations.newton_matrices(backend.upload(guess(point[None]))))[0]

    spread = parameters.spread(samples)
    center = parameters.from_unit(spread.mean(axis=0), logarithmic=True)
    along_the_axes = parameters.from_unit(spread.mean(axis=0) + np.diag(spread.std(axis=0)), logarithmic=True)
    start = clock.elapsed()
    at_center = matrix(center)
    wanted = min(_ANCHORS_FOR_EACH_PARAMETER * m, _MOST_ANCHORS)
    affordable = clock.affordable(wanted + m, clock.elapsed() - start, ANCHORS)

    stretch = np.ones(m)
    if affordable == wanted + m:
        stretch = _stretch(at_center, thread_map(matrix, list(along_the_axes)))
    if affordable <= 1:
        return AnchorMatrices(center[None], stretch, host_inverses(at_center[None]))
    points = parameters.cluster_centers(samples, min(wanted, affordable), stretch)
    return AnchorMatrices(points, stretch, host_inverses(np.array(thread_map(matrix, list(points)))))


def _single_precision_will_do(collector: Collector, reduced: CubatureModel) -> bool:
    """Return whether rounding to single precision hardly changes a step of the solver, or the outputs."""
    projection = reduced.projection
    values = reduced.trained.stored.parameters[:64]
    x = reduced.trained.stored.x[:64]
    inputs = projection.expander.inputs(values)

    def after_one_step(precision: str) -> Reading:
        engine = reduced.engine_on(NumPyBackend(precision))
        with engine.backend.scope():
            return engine.read(inputs, engine.solve(inputs, x, reduced.anchors.nearest(values), tol=0, limit=1).x)

    double = after_one_step("float64")
    single = after_one_step("float32")
    nearest = Anchors(reduced.case.parameters, collector.state.parameters).nearest(values)
    field_sizes = sizes(collector.model, collector.state.snapshots)[nearest]
    in_fields = projection.norms(single.coefficients - double.coefficients) / field_sizes
    in_outputs = abs(single.raw_outputs - double.raw_outputs) * output_importance(collector)[nearest]
    return bool(np.hstack([in_fields, in_outputs]).max() <= _SINGLE_NOISE * collector.tolerance)


def assemble_model(
    collector: Collector, expansions: Expansions, draw: Callable[[int], Array], tightness: float
) -> CubatureModel:
    """Return a cubature model of the snapshots so far. A `tightness` below 1 gives it more modes and points.

    The model can solve, but it has no mesh-free estimate yet, and its report holds only the tolerance.
    """
    model = collector.model
    state = collector.state
    tol = collector.tolerance
    backend = NumPyBackend()
    bases, x = build_bases(model, expansions, state.snapshots, tol, tightness * _REMAINDER * tol)
    projection = Projection(model, expansions, bases, tol)
    magnitudes = _magnitudes(collector)
    stored = _stored_solutions(projection, state.parameters, x, magnitudes.stress)
    fitter = RuleFitter(collector, projection, stored, draw, tightness * _CUBATURE_ERROR * tol)
    cells = fitter.cells()
    system = projection.system(backend, model.domain.weighted(cells.points, cells.factors))
    trained = Cubature(
        case=model.case,
        bases=bases,
        output_scales=state.output_scales,
        stability=state.stability,
        mesh_survey=MeshSurvey.unsurveyed(state.case),
        report={"validation": {"tol": tol}},
        trained_format=FORMAT_VERSION,
        expansions=expansions,
        cells=cells,
        integrals=tuple(fitter.integrals()),
        stored=stored,
        anchors=_anchors(projection, system, stored, draw(512), collector.clock),
        magnitudes=magnitudes,
        single_precision=False,
        regression=(),
    )
    reduced = CubatureModel(trained, backend, model)
    if collector.clock.left(POINTS) <= 0:  # What follows only makes the model quicker.
        return reduced
    if not state.stability.branching:
        trained = replace(trained, stored=_more_solutions(collector, reduced, draw))
    if _single_precision_will_do(collector, reduced):
        anchors = replace(trained.anchors, inverses=trained.anchors.inverses.astype(np.float32))
        trained = replace(trained, single_precision=True, anchors=anchors)
    return CubatureModel(trained, backend, model)


def _more_solutions(collector: Collector, reduced: CubatureModel, draw: Callable[[int], Array]) -> StoredSolutions:
    """Return the model's own solutions at the snapshots and between them, as a better guess saves steps."""
    stored = reduced.trained.stored
    count = min(_STORED_FOR_EACH_SNAPSHOT * len(stored.x), _MOST_STORED)
    values = np.vstack([stored.parameters, draw(count)])
    values = without_repeats(values)[: max(count, len(stored.x))]
    request = reduced.request(SolveOptions(tol=_STORED_TOL * collector.tolerance, max_iterations=40), estimate=False)
    chunks = collector.clock.batches(len(values), POINTS)
    x = np.vstack([reduced.solve(values[chunk], request).fields.host_coefficients() for chunk in chunks])
    if len(x) < len(stored.x):
        return stored
    failed = np.flatnonzero(np.isnan(x[: len(stored.x), 0]))
    x[failed] = stored.x[failed]
    solved = np.isfinite(x[:, 0])
    return _stored_solutions(reduced.projection, values[: len(x)][solved], x[solved], reduced.trained.magnitudes.stress)
