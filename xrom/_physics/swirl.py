"""Axisymmetric flow that also turns around its axis.

In cylindrical components the velocity has three, and a full gradient. So the terms of 3-D flow apply to it as they
are, and give the centrifugal and Coriolis forces. The swirl's own equation is multiplied by the radius. It is then a
balance of angular momentum, whose residual on a wall is the torque.
"""

from .._numerics.tensors import matrix_of, namespace, vector_of
from .._types import AnyArray
from .term import Field, Integrand


def cylindrical(velocity: Field, swirl: Field, inverse_radius: AnyArray) -> Field:
    """Return the velocity along, away from and around the axis, with its gradient in those same directions."""
    axial = velocity.value[0, ...]
    radial = velocity.value[1, ...]
    around = swirl.value[0, ...]
    in_plane = velocity.gradient
    gradient = matrix_of(
        [
            [in_plane[0, 0, ...], in_plane[0, 1, ...], 0 * axial],
            [in_plane[1, 0, ...], in_plane[1, 1, ...], -inverse_radius * around],
            [swirl.gradient[0, 0, ...], swirl.gradient[0, 1, ...], inverse_radius * radial],
        ]
    )
    return Field(vector_of([axial, radial, around]), gradient)


def in_three_components(vectors: AnyArray) -> AnyArray:
    """Return vectors in the plane with a third component of zero."""
    return namespace(vectors).concat([vectors, 0 * vectors[:1, ...]])


def in_the_plane(whole: Integrand, inverse_radius: AnyArray) -> Integrand:
    """Return the part of a cylindrical integrand that tests the axial and the radial velocity."""
    hoop = inverse_radius * whole.flux[2, 2, ...]
    return Integrand(vector_of([whole.source[0, ...], whole.source[1, ...] + hoop]), whole.flux[:2, :2, ...])


def around_the_axis(whole: Integrand, force: AnyArray, inverse_radius: AnyArray) -> Integrand:
    """Return the part that tests the swirl, less any `force`, times the radius. The flux must be symmetric."""
    source = whole.source[2:, ...] if force is None else whole.source[2:, ...] - force
    return Integrand(source / inverse_radius, whole.flux[2:, :2, ...] / inverse_radius)
