"""Patches: small models of parts of the box, each with a basis of the global model's coefficients.

In a patch, c holds the lifts' weights and then the patch's own coefficients. A narrow patch has so few that its
equations are kept as a tensor. A wide one, as many parameters need, is solved on the global model's sample mesh.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._types import Array

PRESSURE_PROJECTIONS = 20
PRESSURE_DIRECTIONS = 6


def velocity_projections(zones: int) -> int:
    """Return the number of random projections in each zone, which is a part whose viscosity moves together."""
    return max(8, 24 // zones)


@dataclass(frozen=True, eq=False)
class Forms:
    """Functions that are quadratic in c and the weights together, one in each row."""

    viscous: Array  # (rows, viscosity terms, size of c): against each weight times c
    linear: Array  # (rows, size of c)
    load: Array  # (rows, force terms)
    quadratic: Array  # (rows, pairs): against c[i] c[j], for the `pairs` i >= j


@functools.cache
def pairs(size: int) -> tuple[Array, Array]:
    """Return the indices i >= j of the pairs of `size` things. The pairs of any smaller size come first."""
    first, second = np.tril_indices(size)
    return first, second


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """How the residual, tested with adjoints at the patch's centre, becomes estimates for other samples."""

    probes: Array  # (viscosity terms, zones, probes): each term at a few places in each zone
    resistance: Array  # (2, zones, probes): the centre's viscosity there, and what convection adds to it
    reach: float  # how far from the centre, in the unit box, they can be trusted
    speed: float  # the norm of the centre's velocity
    floors: Array  # (2,): the least norms that the velocity's and the pressure's errors are relative to
    pressure_shares: Array  # (zones,): the pressure's least error, for each unit of a zone's velocity projections
    output_shares: Array  # (outputs,): the least estimate for each, for each unit of the velocity's absolute estimate


@dataclass(frozen=True, eq=False)
class Patch:
    """A small model of a part of the box.

    `results` has these rows: the outputs; their errors; projections of the velocity's error, zone by zone; projections
    of the pressure's error; the pressure along its main directions; and the square of the velocity's norm.
    """

    center: Array  # (m,)
    basis: Array  # (modes, k)
    guess: Array  # (monomials, modes): a fit of the coefficients in the parameters
    equations: Forms  # a row for each mode; none in a wide patch
    results: Forms
    errors: ErrorModel

    @property
    def wide(self) -> bool:
        return not len(self.equations.linear)


def monomials(offsets: Array) -> Array:
    """Return the monomials of degree up to two in the `offsets` (B, m) from a centre.

    With more than six parameters, the products of different ones are left out.
    """
    first, second = pairs(offsets.shape[1])
    products = offsets[:, first] * offsets[:, second] if offsets.shape[1] <= 6 else offsets**2
    return np.hstack([np.ones((len(offsets), 1)), offsets, products])
