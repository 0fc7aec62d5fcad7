"""The reasons to distrust a calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from ..._checks.status import OK
from ..._errors import listing
from ..._types import Array
from .chains import AGREEMENT, Chains
from .experiment import Predictions

_WEAK = 1.5  # The data say less than so many times what the prior does, as a ratio of precisions.
_WIDE = 0.6  # of the prior's deviation
_UNLIKELY = 1e-3
_NEAR_A_BOUND = 2.0  # deviations from the mean. A bound at the very best fit is 1.3 away.
_MOST_NOT_OK = 0.02
_MOST_GAP = 1.0  # of a measurement's uncertainty, between the series and the model


def not_fixed(slopes: Array, samples: Array, priors: list[Any]) -> Array:
    """Return whether the data leave each parameter free, alone or in a combination.

    The `slopes` (cells, parameters) are the whitened residuals' derivatives by the parameters, at the best fit.
    """
    widths = np.array([prior.std() for prior in priors])
    precisions, directions = np.linalg.eigh((slopes * widths).T @ (slopes * widths))
    spreads = ((samples / widths) @ directions).std(axis=0)
    weak = directions[:, (precisions < _WEAK) & (spreads > 0.2)]  # At an extreme of an output, its slope says nothing.
    return ((weak**2).sum(axis=1) > 0.02) | (samples.std(axis=0) > _WIDE * widths)


def of_the_parameters(names: list[str], samples: Array, priors: list[Any], is_free: Array) -> Iterator[str]:
    """Yield the doubts about parameters that the data do not fix, or that a bound holds."""
    if is_free.any():
        yield (
            f"The measurements do not fix {listing(np.array(names)[is_free].tolist())}: the range or the prior decides "
            "much of the result. Measure another output or operating point, or fix a parameter."
        )
    for name, own, prior, free in zip(names, samples.T, priors, is_free, strict=True):
        for end, bound in zip(("lower", "upper"), prior.support(), strict=True):
            if not free and abs(own.mean() - bound) < _NEAR_A_BOUND * own.std():
                yield f"{name} is held by its {end} bound, {bound:g}. The truth may lie beyond: widen its range."


def of_the_fit(chi_square: float, freedom: int, worst: str) -> Iterator[str]:
    """Yield a doubt if the best fit is too far from the measurements. `worst` describes the farthest."""
    if not chi_square <= stats.chi2.isf(_UNLIKELY, max(freedom, 1)):
        yield (
            f"The fit is poor: its chi-square is {chi_square:.3g} on {max(freedom, 0)} degrees of freedom, and "
            f"{worst}. The sigmas are too small, or the case lacks something that the experiment has."
        )


def of_the_chains(names: list[str], chains: Chains) -> Iterator[str]:
    """Yield a doubt if the chains have found different distributions."""
    disagreements = chains.disagreements()
    if not disagreements.max() <= AGREEMENT:
        yield (
            f"The chains disagree on {names[disagreements.argmax()]}, with an R-hat of {disagreements.max():.3g}. "
            "Several separate fits may be about as good, and their weights are not known: look at the corner plot."
        )


def of_the_model(checked: Predictions, gaps: Array) -> Iterator[str]:
    """Yield the doubts from the model's own answers, at the best fit and then at some of the samples.

    The `gaps` (B, cells) are between those and the chains' series, over the measurements' uncertainties.
    """
    is_bad = (checked.status != OK).any(axis=1)
    if is_bad[0] or is_bad.mean() > _MOST_NOT_OK:
        yield (
            f"The model's answers are not ok at {is_bad.mean():.0%} of the samples "
            f"({checked.status[checked.status != OK][0]}). Train it further."
        )
    elif not np.sqrt(np.nanmean(gaps**2, axis=0)).max() <= _MOST_GAP:
        yield "The outputs are too rough near the fit for the chains' series to follow, so the intervals may be off."
    if np.isinf(checked.mesh_errors).any():
        yield "A measured output does not converge with the mesh, so its mesh error could not be allowed for."
