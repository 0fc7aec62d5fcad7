"""Checking a narrow patch's error estimates against the estimate on the mesh, and widening them if they fall short.

A patch's estimates use Newton's matrix at its centre. At a higher Reynolds number the flow may respond several times
more strongly to the same residual, as when an opening lets kinetic energy in.
"""

from dataclasses import replace

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.estimate import USUAL
from ..._full_model.indicators import Approximations
from ..._records import forms
from ..._records.patches import OUTPUT_ERRORS, Forms, Patch
from ..._reduced.affine.patches import PatchSet
from ..._types import Array
from .members import Members, Solved, norms

_LEAST_RATIO = 0.5  # of the patch's estimate to that on the mesh
_WIDEST_MARGIN = 4.0
_NEGLIGIBLE = 1e-3  # An error below this share of the tolerance says nothing of the estimates that matter.


def with_margin(source: Members, patch: Patch, members: Solved) -> Patch:
    """Return the patch, with estimates that are large enough at the member of the highest Reynolds number."""
    layout = source.model.case.layout
    values = members.values[[_highest_reynolds_number(source, patch, members)]]
    alone = PatchSet(NumPyBackend(), replace(source.trained, patches=(patch,)), source.tol)
    answers = alone.answer(values)
    quick_estimate = layout.column(answers.errors.fields, VELOCITY)[0]
    if not 0 < quick_estimate < np.inf:
        return patch

    flow = source.completed(values, answers.x)
    errors = source.estimator.errors(values, np.array([True]), Approximations(lambda _: source.states(flow)), USUAL)
    on_mesh = layout.column(errors.fields, VELOCITY)[0]
    margin = _LEAST_RATIO * on_mesh / quick_estimate
    if not (margin > 1 and on_mesh > _NEGLIGIBLE * source.tol):
        return patch
    results = _with_errors_scaled(patch, min(margin, _WIDEST_MARGIN))
    return replace(patch, results=results)


def _highest_reynolds_number(source: Members, patch: Patch, members: Solved) -> int:
    """Return the row of the member that is fastest for its viscosity, where the patch probes that."""
    viscosities = source.model.case.weights(members.values).viscosity @ patch.errors.probes.mean(axis=(1, 2))
    return int(np.argmax(norms(members.c, source.gram) / viscosities))


def _with_errors_scaled(patch: Patch, factor: float) -> Forms:
    """Return a patch's results, with the rows that give errors multiplied by `factor`."""
    rows = patch.errors.result_rows
    is_error = rows.table({name: name in (OUTPUT_ERRORS, VELOCITY, PRESSURE) for name in rows.names})
    error_rows = rows.repeated(is_error)

    def scaled(part: Array) -> Array:
        part = part.copy()
        part[error_rows] *= factor
        return part

    return Forms(*map(scaled, forms.parts(patch.results)))
