"""The equation of a temperature or a species, u . grad f - div(k grad f) = s, at points.

It is stabilised along the streamlines (SUPG; Brooks and Hughes, 1982), with the whole residual of each cell, so the
elements keep their order. The discrete velocity is free of divergence only against linear functions in a cell. So the
convection has the further term (f - f at the cell's centre) div u, which makes it conservative and leaves a uniform
field as it is. Only kernels/transport.cu repeats this.
"""

from typing import NamedTuple

from .._numerics.tensors import applied, dot, namespace, trace
from .._types import AnyArray
from .points import CellGeometry
from .term import Integrand, Transported

# For quadratic elements the time scale is h / (4 |u|) where convection rules, and h^2 / (48 k) where diffusion does.
CONVECTIVE = 4.0
DIFFUSIVE = 48.0
LEAST_SQUARED_RATE = 1e-30  # It keeps the time scale finite where a field does not exist.


def diffusivity_of(name: str) -> str:
    """Return the name of a scalar's diffusivity among the coefficients."""
    return f"diffusivity of {name}"


def source_of(name: str) -> str:
    """Return the name of a scalar's source among the coefficients."""
    return f"source of {name}"


class Carrier(NamedTuple):
    """What moves a field and feeds it, or a change of those."""

    wind: AnyArray  # (dimension, ...)
    divergence: AnyArray  # of the wind
    diffusivity: AnyArray
    source: AnyArray


def _laplacian(cell: CellGeometry, field: Transported) -> AnyArray:
    return dot(cell.second_weights, field.curvature) + dot(cell.drift, field.gradient[0, ...])


def _time_scale(cell: CellGeometry, carrier: Carrier) -> AnyArray:
    """Return about how long the field takes to cross a part of the cell, whether it is carried or diffuses."""
    of_convection = CONVECTIVE**2 * dot(carrier.wind, applied(cell.metric, carrier.wind))
    of_diffusion = DIFFUSIVE * carrier.diffusivity * trace(cell.metric)
    return 1 / namespace(of_convection).sqrt(of_convection + of_diffusion * of_diffusion + LEAST_SQUARED_RATE)


class _Balance(NamedTuple):
    """The equation without its stabilisation and its source. It is linear in the field, and in the carrier."""

    convection: AnyArray  # in its conservative form
    imbalance: AnyArray  # convection less diffusion, inside a cell
    flux: AnyArray

    @staticmethod
    def of(cell: CellGeometry, field: Transported, carrier: Carrier) -> "_Balance":
        gradient = field.gradient[0, ...]
        carried = dot(carrier.wind, gradient)
        return _Balance(
            convection=carried + field.rise * carrier.divergence,
            imbalance=carried - carrier.diffusivity * _laplacian(cell, field),
            flux=carrier.diffusivity * gradient,
        )


def transport(cell: CellGeometry, field: Transported, carrier: Carrier) -> Integrand:
    """Return the integrand of one field's equation."""
    balance = _Balance.of(cell, field, carrier)
    upwinding = _time_scale(cell, carrier) * (balance.imbalance - carrier.source) * carrier.wind
    return Integrand((balance.convection - carrier.source)[None, ...], (balance.flux + upwinding)[None, ...])


def transport_slope(
    cell: CellGeometry, field: Transported, carrier: Carrier, change: Transported, carrier_change: Carrier
) -> Integrand:
    """Return the derivative of `transport`, along a `change` of the field and one of its carrier."""
    by_field = _Balance.of(cell, change, carrier)
    by_carrier = _Balance.of(cell, field, carrier_change)
    residual = _Balance.of(cell, field, carrier).imbalance - carrier.source
    residual_change = by_field.imbalance + by_carrier.imbalance - carrier_change.source

    time_scale = _time_scale(cell, carrier)
    diffusive_rate = DIFFUSIVE * trace(cell.metric) * time_scale
    shortening = CONVECTIVE**2 * time_scale * dot(time_scale * carrier.wind, applied(cell.metric, carrier_change.wind))
    shortening = shortening + (diffusive_rate * carrier.diffusivity) * (diffusive_rate * carrier_change.diffusivity)
    upwinding = time_scale * ((residual_change - shortening * residual) * carrier.wind + residual * carrier_change.wind)

    source = by_field.convection + by_carrier.convection - carrier_change.source
    return Integrand(source[None, ...], (by_field.flux + by_carrier.flux + upwinding)[None, ...])
