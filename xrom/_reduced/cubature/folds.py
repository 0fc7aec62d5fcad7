"""Which samples may fold the mesh, found without visiting most of it.

At a point whose Jacobian is J0 on the mean shape, let E = (J - J0) J0^-1. If sym E has a norm of e < 1, then
det J >= (1 - e)^d det J0 (Ostrowski and Taussky). E is linear in the motion's coefficients, so each point has a radius
in those within which it is safe. Only the points whose radius a sample exceeds are looked at.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._fem.space import Space
from ..._motion.motion import AXIS_ROUNDING, Motion, jacobians
from ..._numerics.tensors import determinant, inverse, product, row_norms, transposed
from ..._runtime.threads import slices
from ..._types import AnyArray, Array

SAFE = 0.02  # of a point's margin on the unmoved mesh. Below this the exact mesh must decide.
_WIDELY = 2**14  # points
_AT_ONCE = 32  # samples, on the CPU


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

    def __init__(self, backend: Backend, motion: Motion, displacements: Array, examples: Array) -> None:
        """Find each check point's safe radius, and put the points on a `backend` in float64.

        `examples` are coefficients of the `displacements`. They decide only how many points are looked at.
        """
        self._backend = backend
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
        self._tables = backend.upload(checks.jacobians[..., order].transpose(1, 2, 0, 3))
        self._scales = backend.upload((1 / (checks.sizes * checks.unmoved))[None, order])
        self._least = backend.upload((checks.least / checks.unmoved)[None, order])

    def margins(self, motion: Array, *, widely: bool = False) -> Array:
        """Return each sample's least margin, as a share of the unmoved mesh's. It is exact if it is below `SAFE`.

        To look `widely` is slower. It takes in the points that are nearest to folding, even if they are safe.
        """
        backend = self._backend
        offsets = (motion - self._center) @ self._whiten
        counts = np.searchsorted(self._radii, row_norms(offsets), side="right")  # of the points that each may fold
        if widely:
            counts = counts.clip(min(_WIDELY, len(self._radii)))
        at_risk = np.flatnonzero(counts)
        at_risk = at_risk[np.argsort(counts[at_risk])]
        result = np.ones(len(motion))
        if not len(at_risk):
            return result
        terms = backend.upload(np.column_stack([np.ones(len(at_risk)), offsets[at_risk]]))
        size = 16 * int(counts.max())
        least = []
        for chunk in slices(len(at_risk), _AT_ONCE) if backend.on_cpu else backend.chunks(len(at_risk), size):
            some = slice(int(counts[at_risk[chunk.stop - 1]]))
            moved = terms[chunk, :] @ self._tables[..., some]
            found = backend.pointwise(_margins)(moved, self._scales[:, some], self._least[:, some])
            least.append(backend.xp.min(found, axis=1))
        result[at_risk] = np.minimum(backend.download(backend.xp.concat(least)), 1)
        return result


def _margins(moved: AnyArray, scales: AnyArray, least: AnyArray) -> AnyArray:
    """Return the margins (B, points) of the Jacobians on some `moved` meshes."""
    return determinant(moved) * scales - least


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
