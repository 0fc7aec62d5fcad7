"""How a converged flow changes with one parameter, by the linearised equations.

With G(w, t) the residual of the flow w when the parameter has moved by t, the tangent w' solves

    d/dt G(w + t w', t) = 0   at t = 0.

That derivative is taken by finite differences, and the equation is solved by iterating with Newton's matrix at w.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._fem.equations import Data
from .._types import Array
from .saddle import Factor

_CORRECTIONS = 4  # Each gains about five digits, as the factorisation is of a penalised matrix.
_ROUNDING = 1e-11  # A change below this share of the flow's size is not told from rounding errors.


class Stencil(NamedTuple):
    """A finite difference along one parameter: the derivative of f is the sum of `weights` times f at its ends."""

    data: list[Data]  # of the sample at each end
    lengths: Array  # (ends,): how far the parameter has moved
    weights: Array  # (ends,)


def flows_along_tangent(factor: Factor, stencil: Stencil, velocity: Array, pressure: Array) -> tuple[Array, Array]:
    """Return the velocities and the pressures on a flow's tangent, with a row for each end of the `stencil`.

    `factor` is Newton's matrix at the flow. The results are NaN if the flow has no tangent.
    """
    velocity_slope = np.zeros_like(velocity)
    pressure_slope = np.zeros_like(pressure)

    def flows() -> tuple[Array, Array]:
        velocities = []
        pressures = []
        for data, length in zip(stencil.data, stencil.lengths, strict=True):
            velocities.append(data.conformed(velocity + length * velocity_slope))
            pressures.append(data.equations.normalize(pressure + length * pressure_slope))
        return np.array(velocities), np.array(pressures)

    sizes = []
    for _ in range(_CORRECTIONS):
        residuals = [data.equations.residual(data, u, p) for data, u, p in zip(stencil.data, *flows(), strict=True)]
        momentum, continuity = (stencil.weights @ np.array(rows) for rows in zip(*residuals, strict=True))
        du, dp = factor.solve(momentum, continuity)
        velocity_slope -= du
        pressure_slope -= dp
        sizes.append(np.hypot(norm(du), norm(dp)))

    # A power law has no derivative in a fluid at rest, and then the corrections grow. Where the parameter leaves the
    # flow as it is they are rounding errors, which may grow too.
    rounding = _ROUNDING * np.hypot(norm(velocity), norm(pressure)) / abs(stencil.lengths).max()
    if factor.equations.case.shear_dependent and not sizes[-1] <= max(sizes[0], rounding):
        velocity_slope[:] = np.nan
        pressure_slope[:] = np.nan
    return flows()
