"""Choosing a patch's basis: the fewest POD modes of its members that bring it close to the global model."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._backends.compiled import CompiledBackend
from ..._case.unknowns import VELOCITY
from ..._numerics.pod import pod
from ..._numerics.rounding import rounded
from ..._online.affine.patches import SampledSolver, TensorSolver
from ..._records import forms
from ..._types import Array
from .members import Members, Solved, norms

_LEAST_MODES = 8
_MOST_NARROW_MODES = 72
_MOST_WIDE_MODES = 512
_ALLOWANCE = 0.25  # of the tolerance: how far a patch may be from the global model
_USELESS = 3.0  # times the tolerance
_WIDE_SHARE = 0.85  # of fresh samples that a wide patch keeps within the allowance


class Choice(NamedTuple):
    """The basis that a patch is to have, and how it did."""

    basis: Array  # (modes, k)
    tests: Solved  # the samples that it was tried on,
    c: Array  # and the patch's solutions there


def _normalized(source: Members, members: Solved) -> Array:
    return members.c[:, source.lifts :] / (norms(members.c, source.gram)[:, None] + np.finfo(float).tiny)


def _least_count(source: Members, tests: Solved, modes: Array, floors: Array, share: float) -> int:
    """Return the fewest `modes` whose projection is accurate for a `share` of the `tests`.

    A solve is no better than the projection, which is far cheaper to try.
    """
    x = tests.c[:, source.lifts :]
    gram = source.gram[source.lifts :, source.lifts :]
    least_speed = source.model.case.layout.column(floors, VELOCITY)
    limits = _ALLOWANCE * source.tol / 2 * norms(tests.c, source.gram).clip(least_speed)
    count = _LEAST_MODES
    while count < len(modes):
        left_out = x - x @ modes[:count].T @ modes[:count]
        if np.mean(norms(left_out, gram) <= limits) >= share:
            break
        count += 1 + count // 48
    return min(count, len(modes))


def narrow_basis(source: Members, members: Solved, own: Solved) -> Choice | None:
    """Return a narrow patch's basis, which must suit all its `own` samples; or None if so few modes cannot."""
    modes = pod(_normalized(source, members)).modes[:_MOST_NARROW_MODES]
    floors = source.floors(members)
    projected = own.c[:, source.lifts :] @ modes.T
    count = _least_count(source, own, modes, floors, 1)
    equations = forms.Restriction(source.trained, modes).equations()
    weights = source.model.case.weights(own.values)
    while True:
        solver = TensorSolver(CompiledBackend(), forms.truncated(equations, count), source.tol)
        basis = modes[:count]
        x = np.asarray(solver.solve(weights, projected[:, :count]).x)
        c = np.hstack([weights.boundary, x])
        deviations = source.deviations(own, x @ basis, floors) / source.tol
        if deviations.max() <= _ALLOWANCE:
            return Choice(basis, own, c)
        if count == len(modes):
            return Choice(basis, own, c) if np.median(deviations) <= 1 and deviations.max() <= _USELESS else None
        count = min(len(modes), count + max(2, count // 6))


def wide_basis(source: Members, members: Solved, importance: Array, fresh: Solved) -> Choice | None:
    """Return a wide patch's basis, which is tested on `fresh` samples of the patch; or None if it is too poor.

    So many modes need far `members` too, which have less `importance`.
    """
    weighted = _normalized(source, members) * importance[:, None]
    trained = source.trained
    triangle = linalg.qr(weighted, mode="r")[0][: weighted.shape[1]]  # It has the same modes, in fewer rows.
    modes = rounded(pod(triangle).modes[:_MOST_WIDE_MODES], source.tol)
    floors = source.floors(fresh)
    weights = source.model.case.weights(fresh.values)
    count = _least_count(source, fresh, modes, floors, _WIDE_SHARE / 2)
    while True:
        basis = modes[:count]
        solver = SampledSolver(CompiledBackend(), trained.operators, trained.hyper, basis, source.tol)
        x = np.asarray(solver.solve(weights, fresh.c[:, source.lifts :] @ basis.T).x)
        c = np.hstack([weights.boundary, x])
        deviations = source.deviations(fresh, x @ basis, floors) / source.tol
        if np.quantile(deviations, _WIDE_SHARE) <= _ALLOWANCE:
            return Choice(basis, fresh, c)
        if count == len(modes):
            return Choice(basis, fresh, c) if np.median(deviations) <= _ALLOWANCE else None
        count = min(len(modes), count + max(2, count // 12))
