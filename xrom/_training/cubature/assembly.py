"""What makes a fitted model quick: a better first guess, and single precision if that will do."""

from dataclasses import replace

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.sampling import without_repeats
from ..._numerics.rounding import rounded
from ..._online.batch import Outcome
from ..._options import SolveOptions
from ..._records.cubature import StoredSolutions
from ..._reduced.cubature.model import Chunk, CubatureModel
from ..._types import Array
from ..clock import POINTS
from .draft import Draft, stored_solutions

_STORED_FOR_EACH_UNKNOWN = 4
_MOST_STORED = 1536
_STORED_TOL = 0.02  # of the tolerance: how closely the stored solutions are solved
_MOST_STEPS = 40
_SINGLE_NOISE = 0.15  # of the tolerance: the error that single precision may add, at worst


def _single_precision_will_do(draft: Draft, reduced: CubatureModel) -> bool:
    """Return whether rounding to single precision hardly changes a step of the solver, or the outputs."""
    projection = reduced.projection
    values = reduced.trained.stored.parameters[:64]
    x = reduced.trained.stored.x[:64]
    inputs = projection.expander.inputs(values)

    def after_one_step(precision: str) -> tuple[Array, Array]:
        engine = reduced.engine_on(NumPyBackend(precision))
        with engine.backend.scope():
            stepped = engine.solve(inputs, engine.backend.upload(x), reduced.anchors.nearest(values), tol=0, limit=1).x
            return np.asarray(stepped), engine.read(inputs, stepped).raw_outputs

    double_x, double_outputs = after_one_step("float64")
    single_x, single_outputs = after_one_step("float32")
    sizes = draft.flows.sizes(values)
    in_fields = projection.distances(inputs, single_x, double_x) / sizes.fields
    in_outputs = abs(single_outputs - double_outputs) * sizes.importance[:, :-1]
    return bool(np.hstack([in_fields, in_outputs]).max() <= _SINGLE_NOISE * draft.tol)


def _solutions(reduced: CubatureModel, values: Array) -> Array:
    """Return a model's solutions (B, n), or NaN. Its quick engine finds nearly all."""
    engine = reduced.quick_engine
    tol = _STORED_TOL * reduced.tolerance

    def solve(chunk: Chunk) -> Outcome:
        outcome = engine.solve(chunk.inputs, chunk.guess, chunk.anchors, tol, _MOST_STEPS)
        return outcome._replace(converged=outcome.converged & chunk.sound)

    outcome = reduced.share_out(engine, solve, values)
    x = np.asarray(outcome.x)
    request = reduced.request(SolveOptions(tol=tol, max_iterations=_MOST_STEPS), estimate=False)
    x[~outcome.converged] = reduced.solve(values[~outcome.converged], request).fields.host_coefficients()
    return x


def _more_solutions(draft: Draft, reduced: CubatureModel) -> StoredSolutions:
    """Return the model's own solutions at the snapshots and between them, as a better guess saves steps."""
    stored = reduced.trained.stored
    snapshots = len(reduced.trained.bases.parameters)
    count = min(_STORED_FOR_EACH_UNKNOWN * stored.x.shape[1], _MOST_STORED)
    values = np.vstack([stored.parameters[:snapshots], draft.flows.draw(count)])
    values = without_repeats(values)[: max(count, snapshots)]
    chunks = draft.collector.clock.batches(len(values), POINTS)
    x = np.vstack([_solutions(reduced, values[chunk]) for chunk in chunks])
    if len(x) < min(len(stored.x), len(values)):
        return stored
    failed = np.flatnonzero(np.isnan(x[:snapshots, 0]))
    x[failed] = stored.x[failed]
    solved = np.isfinite(x[:, 0])
    kept = rounded(x[solved], reduced.tolerance)
    return stored_solutions(reduced.projection, values[: len(x)][solved], kept, reduced.trained.magnitudes.stress)


def made_quick(draft: Draft, reduced: CubatureModel) -> CubatureModel:
    """Return a model with more stored solutions, and in single precision if that will do, as far as there is time."""
    trained = replace(reduced.trained, single_precision=False)
    if draft.collector.clock.left(POINTS) <= 0:
        return draft.model_of(trained)
    if _single_precision_will_do(draft, reduced):
        anchors = replace(trained.anchors, inverses=trained.anchors.inverses.astype(np.float32))
        trained = replace(trained, single_precision=True, anchors=anchors, weights=trained.weights.astype(np.float32))
    if not trained.stability.branching:
        trained = replace(trained, stored=_more_solutions(draft, draft.model_of(trained)))
    return draft.model_of(trained)
