"""The resistance of an opening, whose pressure is the given one plus R times its own flux.

It stands for whatever lies beyond the opening. With f the vector whose product with the velocity is that flux, it adds
R (f . u) f to the momentum rows. So it couples all of the opening's nodes, and is a matrix of rank one.
"""

from typing import NamedTuple

from .._types import AnyArray


class Resistances(NamedTuple):
    """The openings that have a resistance, in one sample or in each of a batch."""

    fluxes: AnyArray  # (..., openings, n): what each of the velocity's n coefficients adds to each one's outward flux
    values: AnyArray  # (..., openings): R, over the density

    def rows(self, velocities: AnyArray) -> AnyArray:
        """Return their share (..., n) of the momentum rows. It is linear, so it is its own derivative too."""
        fluxes = (self.fluxes @ velocities[..., None])[..., 0]
        return ((self.values * fluxes)[..., None, :] @ self.fluxes)[..., 0, :]
