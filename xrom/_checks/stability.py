"""What a survey says about the stability of other samples."""

import numpy as np

from .._expressions.parameters import Parameters
from .._records.arrays import Stability
from .._types import Array

STABLE = -1
UNKNOWN = 0
UNSTABLE = 1

_DEVIATIONS = 4.0
_MARGIN = 0.005  # a scaled growth rate that is never told from zero


def predicted_rates(stability: Stability, parameters: Parameters, values: Array) -> tuple[Array, Array]:
    """Return the scaled growth rate (B,) that a survey predicts at `values`, and how far off that may be (B,)."""
    from .._numerics.kriging import Kriging

    kriging = Kriging(parameters.spread(stability.parameters), stability.scaled_rates, stability.length_scales)
    rates, deviations = kriging.predict(parameters.spread(values))
    return rates, _DEVIATIONS * deviations + _MARGIN


def surveyed_stability(stability: Stability, parameters: Parameters, values: Array) -> Array:
    """Return STABLE, UNSTABLE or UNKNOWN for each of `values`, by a survey. Outside the box it is unknown."""
    verdicts = np.full(len(values), STABLE if stability.everywhere else UNKNOWN)
    if len(stability.length_scales) and len(values):
        rates, doubts = predicted_rates(stability, parameters, values)
        verdicts[rates < -doubts] = STABLE
        verdicts[rates > doubts] = UNSTABLE
    verdicts[list(parameters.faults(values))] = UNKNOWN
    return verdicts
