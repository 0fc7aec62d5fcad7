"""Patches: small models of parts of the box, each with a basis of the global model's coefficients.

In a patch, c holds the lifts' weights and then the patch's own coefficients. A narrow patch has so few that its
equations are kept as a tensor. A wide one, as many parameters need, is solved on the global model's sample mesh.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._case.unknowns import PRESSURE, VELOCITY, Layout
from .._types import Array

# The names of the groups of rows in a patch's results. Each unknown's projections go by its own name.
OUTPUTS = "raw outputs"
OUTPUT_ERRORS = "errors of the raw outputs"
PRESSURE_ALONG = "pressure along its main directions"
SQUARED_SPEED = "square of the velocity's norm"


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
    floors: Array  # (unknowns,): the least norms that the fields' errors are relative to
    pressure_shares: Array  # (zones,): the pressure's least error, for each unit of a zone's velocity projections
    output_shares: Array  # (outputs,): the least estimate for each, for each unit of the velocity's absolute estimate
    velocity_projections: int  # the random projections of its error, in each zone
    pressure_projections: int
    pressure_directions: int  # along which the pressure's norm is taken
    pressure_margin: float  # the factor on the norm of its projections

    @property
    def zones(self) -> int:
        """The number of parts of the domain whose viscosity moves together."""
        return int(self.probes.shape[1])

    @property
    def result_rows(self) -> Layout:
        """Where each group of rows lies in the patch's results."""
        outputs = len(self.output_shares)
        return Layout(
            {
                OUTPUTS: outputs,
                OUTPUT_ERRORS: outputs,
                VELOCITY: self.zones * self.velocity_projections,
                PRESSURE: self.pressure_projections,
                PRESSURE_ALONG: self.pressure_directions,
                SQUARED_SPEED: 1,
            }
        )


@dataclass(frozen=True, eq=False)
class Patch:
    """A small model of a part of the box."""

    center: Array  # (m,)
    basis: Array  # (modes, k)
    guess: Array  # (monomials, modes): a fit of the coefficients in the parameters
    equations: Forms  # a row for each mode; none in a wide patch
    results: Forms  # with the `result_rows` of its errors
    errors: ErrorModel

    @property
    def wide(self) -> bool:
        """Whether it is solved on the global model's sample mesh, and has no tensor."""
        return not len(self.equations.linear)

    def monomials(self, offsets: Array) -> Array:
        """Return the monomials that its guess was fitted to, in the `offsets` (B, m) from its centre."""
        return monomials(offsets, mixed=len(self.guess) > 1 + 2 * offsets.shape[1])


def monomials(offsets: Array, *, mixed: bool) -> Array:
    """Return the monomials of degree up to two in the `offsets` (B, m), with or without the `mixed` products."""
    first, second = pairs(offsets.shape[1])
    products = offsets[:, first] * offsets[:, second] if mixed else offsets**2
    return np.concatenate([np.ones((len(offsets), 1)), offsets, products], axis=1)
