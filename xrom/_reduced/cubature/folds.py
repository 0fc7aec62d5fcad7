"""Which samples may fold the mesh, found without visiting most of it.

At a point whose Jacobian is J0 on the mean shape, let E = (J - J0) J0^-1. If sym E has a norm of e < 1, then
det J >= (1 - e)^d det J0 (Ostrowski and Taussky). E is linear in the motion's coefficients, so each point has a radius
in those within which it is safe. Only the points whose radius a sample exceeds are looked at.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._fem.space import Space
from ..._motion.motion import AXIS_ROUNDING, Motion, jacobians
from ..._numerics.tensors import determinant, inverse, product, transposed
from ..._runtime.threads import slices
from ..._types import Array

SAFE = 0.02  # of a point's margin on the unmoved mesh. Below this the exact mesh must decide.


class _Checks(NamedTuple):
    """Points at which a determinant, over its size, must stay above a least value."""

    jacobians: Array  # (1 + terms, d, d, points): on the mean shape, and then their slopes
    sizes: Array  # (points,), as are the rest
    least: Array
    unmoved: Array  # the margin above that least, on the unmoved mesh


def _cell_checks(motion: Motion, shapes: Array) -> _Checks:
    """Return the checks that no cell turns inside out."""
    sizes, least = motion.fold_scales
    unmoved = determinant(motion.unmoved_jacobians) / sizes - least
    return _Checks(jacobians(motion.space, shapes), sizes, least, unmoved)


def _axis_checks(space: Space, shapes: Array) -> _Checks:
    """Return the checks that no node crosses the axis. A node's radius is the determinant of diag(radius, 1)."""
    radii = shapes[:, space.n_nodes :]
    moving = np.flatnonzero(radii[1:].any(axis=0))
    matrices = np.zeros((len(shapes), 2, 2, len(moving)))
    matrices[:, 0, 0] = radii[:, moving]
    matrices[0, 1, 1] = 1
    height = np.ptp(space.mesh.nodes[:, 1])
    return _Checks(
        jacobians=matrices,
        sizes=np.full(len(moving), height),
        least=np.full(len(moving), -AXIS_ROUNDING),
        unmoved=space.mesh.nodes[moving, 1] / height + AXIS_ROUNDING,
    )


class FoldGuard:
    """What tells, from the motion's coefficients, how near a shape is to folding the mesh."""

    def __init__(self, motion: Motion, displacements: Array, examples: Array) -> None:
        """Find each check point's safe radius.

        `examples` are coefficients of the `displacements`. They decide only how many points are looked at.
        """
        space = motion.space
        # Whiten the coefficients, so that the examples fill a ball.
        self._center = examples.mean(axis=0)
        scales = np.where(examples.std(axis=0) > 0, examples.std(axis=0), 1)
        offsets = (examples - self._center) / scales
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
        lengths = np.sqrt(variances.clip(1e-10))
        self._whiten = axes / lengths / scales[:, None]

        # The nodes of the mean shape, and then their moves along each of the ball's axes.
        shapes = np.vstack([self._center, (axes * lengths).T * scales]) @ displacements
        shapes[0] += space.mesh.nodes.T.ravel()
        checks = _cell_checks(motion, shapes)
        if space.axisymmetric:
            checks = _Checks(
                *map(partial(np.concatenate, axis=-1), zip(checks, _axis_checks(space, shapes), strict=True))
            )

        radii = _safe_radii(checks.jacobians, (checks.least + SAFE * checks.unmoved) * checks.sizes)
        order = np.argsort(radii)
        self._radii = radii[order]
        self._tables = np.ascontiguousarray(checks.jacobians[..., order].transpose(1, 2, 0, 3))
        self._scales = (1 / (checks.sizes * checks.unmoved))[order]
        self._least = (checks.least / checks.unmoved)[order]

    def margins(self, motion: Array, *, everywhere: bool = False) -> Array:
        """Return each sample's least margin, as a share of the unmoved mesh's. It is exact if it is below `SAFE`.

        To look `everywhere` is slower, and makes it exact up to 1.
        """
        offsets = (motion - self._center) @ self._whiten
        terms = np.column_stack([np.ones(len(motion)), offsets])
        radii = norm(offsets, axis=1)
        result = np.ones(len(motion))
        order = np.argsort(radii)
        for chunk in slices(len(motion), 16) if len(motion) else ():
            rows = order[chunk]
            reach = np.inf if everywhere else radii[rows[-1]]
            at_risk = slice(int(np.searchsorted(self._radii, reach, side="right")))
            determinants = determinant(terms[rows] @ self._tables[..., at_risk])
            found = determinants * self._scales[at_risk] - self._least[at_risk]
            result[rows] = found.min(axis=1, initial=1)
        return result


def _safe_radii(tables: Array, least: Array) -> Array:
    """Return the radius, in the motion's coefficients, within which each check point cannot fold.

    `tables` (1 + terms, d, d, check points) has the mean Jacobians, and then their slopes.
    """
    d = tables.shape[1]
    with np.errstate(all="ignore"):
        strains = product(np.moveaxis(tables[1:], 0, 2), inverse(tables[0])[:, :, None])
        strains = ((strains + transposed(strains)) / 2).reshape(d * d, len(tables) - 1, -1).T
        mean = determinant(tables[0])
        sound = (mean > abs(least)) & np.isfinite(strains).all(axis=(1, 2))
        strains[~sound] = 0
        rates = np.sqrt(np.linalg.eigvalsh(strains.mT @ strains)[:, -1].clip(0))
        return np.where(sound, (1 - (least / mean).clip(0) ** (1 / d)) / rates, 0)
