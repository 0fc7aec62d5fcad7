"""The margins that make a regression's estimates large enough, from the careful estimates of other samples."""

import numpy as np

from ..._case.blocks import leading_fields
from ..._case.results import reported_change
from ..._case.unknowns import VELOCITY
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._reduced.cubature.errors import field_sizes, trend_terms
from ..._reduced.cubature.model import CubatureModel
from ..._types import Array
from .validator import Observed

SIGNIFICANT = 0.01  # of the tolerance. Smaller errors are not worth calibrating.
_LEAST_MARGIN = 1.1
_MOST_SHORTFALL = 1.5  # the factor by which the careful estimate may exceed the quick one, in nearly all samples
_FLOOR_QUANTILES = (0, 0.9, 0.95, 0.98, 0.99)


def field_trends(reduced: CubatureModel, checked: Observed, careful: Errors, plain: Array) -> tuple[Array, Array]:
    """Return the trends (fields, 1 + m) of the fields' margins, and the `plain` errors (B, fields) with those on.

    A margin's logarithm is linear in a sample's offset from its anchor.
    """
    _, offsets = reduced.anchors.locate(checked.values)
    terms = trend_terms(offsets)
    sizes = field_sizes(reduced.trained, checked.norms)
    trends = []
    for field, relative_errors in enumerate(careful.fields.T):
        rows = relative_errors > SIGNIFICANT * reduced.tolerance
        needed = relative_errors[rows] * sizes[rows, field] / plain[rows, field]
        trends.append(_trend(terms[rows], np.log(needed)))
    table = np.array(trends)
    return table, plain * np.exp(terms @ table.T)


def _trend(terms: Array, logarithms: Array) -> Array:
    """Return a ridge fit of some `logarithms` to their `terms`, raised until it nearly always reaches them."""
    trend = np.linalg.solve(terms.T @ terms + np.eye(terms.shape[1]), terms.T @ logarithms)
    shortfall = -np.inf
    if len(logarithms):
        shortfall = np.quantile(logarithms - terms @ trend, 0.995, method="higher") - np.log(_MOST_SHORTFALL)
    trend[0] += max(np.log(_LEAST_MARGIN), shortfall)
    return trend


def output_margins(
    reduced: CubatureModel, checked: Observed, careful: Errors, found: Array, field_errors: Array, least_shares: Array
) -> tuple[Array, Array]:
    """Return each raw output's share of its leading field's error, and its floor, for what the regression lacks.

    `found` (B, outputs) has the regression's errors of the raw outputs. Of the pairs of a share and a floor that cover
    nearly all the samples, each output takes that which adds least where it adds most. The `least_shares` (outputs,)
    are there in any case.
    """
    in_leading = field_errors[:, leading_fields(reduced.case)]
    lacking = _lacking(reduced, checked, careful, np.hypot(found, least_shares * in_leading))
    floors = np.quantile(lacking, _FLOOR_QUANTILES, axis=0, method="higher")[:, None]  # (pairs, 1, outputs)
    above_the_floors = np.sqrt((lacking**2 - floors**2).clip(0))
    shares = np.quantile(above_the_floors / in_leading, 0.99, axis=1, method="higher", keepdims=True)
    added = np.hypot(shares * in_leading, floors)
    best = np.quantile(added, 0.99, axis=1).argmin(axis=0)
    outputs = range(lacking.shape[1])
    return np.hypot(shares[best, 0, outputs], least_shares), floors[best, 0, outputs]


def unseen_shares(reduced: CubatureModel, checked: Observed, amplifications: Array) -> Array:
    """Return the raw outputs' shares of the velocity's absolute error, from their relative `amplifications`.

    What no adjoint sees is too rare for the `checked` samples to show it, so they give only the sizes.
    """
    largest_outputs = abs(checked.raw_outputs).max(axis=0)
    largest_sizes = field_sizes(reduced.trained, checked.norms).max(axis=0)
    return relative(amplifications * largest_outputs, reduced.case.layout.column(largest_sizes, VELOCITY))


def _lacking(reduced: CubatureModel, checked: Observed, careful: Errors, found: Array) -> Array:
    """Return what must be added to the raw errors `found`, in quadrature, to come near enough the `careful` ones."""
    case = reduced.case
    measured = np.array([output.kind != "expression" for output in case.outputs.values()], dtype=bool)
    significant = measured & (careful.outputs > SIGNIFICANT * reduced.tolerance * reduced.trained.output_scales)
    reported_units = reported_change(case, checked.values, np.zeros(found.shape), np.ones(found.shape))
    with np.errstate(all="ignore"):
        needed = np.where(significant, careful.outputs / reported_units, 0) / _MOST_SHORTFALL
        return np.nan_to_num(np.sqrt(needed**2 - found**2))
