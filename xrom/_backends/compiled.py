"""NumPy's backend with compiled kernels, for batches that are large enough to pay for loading them."""

from collections.abc import Callable

import numpy as np

from .._runtime.threads import slices
from .._types import AnyArray, Array
from . import lanes
from .generic import Factors, QuadraticForms, SumSolver
from .numpy import NumPyBackend
from .simd import LANES

_MOST_IN_LANES = 320  # Larger matrices leave the cache, and LAPACK's blocks win.
_CHUNK = 256
_KEPT_BY_MALLOC = 31 * 2**20


class LaneCholesky:
    """A batch of Cholesky factors, with the samples across the vector lanes.

    Sample i is in the lane `slots[i] % LANES` of the block `slots[i] // LANES`.
    """

    def __init__(self, factors: Array, slots: Array) -> None:
        self._factors = factors
        self._slots = slots

    @staticmethod
    def of_sums(terms: Array, k: int, weights: Array, order: Array) -> "LaneCholesky":
        """Factorise the sums of the lower triangles `terms` (pairs, q). Neighbours in `order` share a block."""
        padded = np.pad(weights[order], ((0, -len(order) % LANES), (0, 0)), mode="edge")
        factors = terms @ padded.reshape(-1, LANES, weights.shape[1]).mT
        lanes.cholesky(factors, k)
        return LaneCholesky(factors, np.argsort(order))

    def solve(self, rhs: Array) -> Array:
        blocks, places = np.divmod(self._slots, LANES)
        vectors = np.zeros((len(self._factors), rhs.shape[1], LANES), np.float32)
        vectors[blocks, :, places] = rhs
        lanes.cholesky_solve(self._factors, vectors, np.unique(blocks))
        return vectors[blocks, :, places]

    def take(self, rows: Array) -> "LaneCholesky":
        return LaneCholesky(self._factors, self._slots[rows])


class CompiledBackend(NumPyBackend):
    """NumPy's backend, with the hottest loops compiled."""

    def __init__(self, precision: str) -> None:
        super().__init__(precision)
        # glibc returns each freed array of a few MB to the system, and faults it in again, which costs a fifth of
        # a solve. Once a large block has been freed it keeps that much at hand (see M_MMAP_THRESHOLD in mallopt(3)).
        np.empty(_KEPT_BY_MALLOC, dtype=np.uint8)

    def chunks(self, count: int, numbers_per_sample: int) -> list[slice]:
        largest = max(chunk.stop - chunk.start for chunk in super().chunks(count, numbers_per_sample))
        return slices(count, min(largest, _CHUNK))

    def single_factors(self, terms: Array) -> Callable[[Array, Array], Factors]:
        k = terms.shape[1]
        if k > _MOST_IN_LANES:
            return super().single_factors(terms)
        triangles = np.ascontiguousarray(terms[:, np.tri(k, dtype=bool)].T, dtype=np.float32)

        def factorize(weights: Array, scale: Array) -> Factors:
            # A block works until its slowest sample is done, and less viscous samples take more steps.
            viscosity = np.log(abs(weights * scale) + np.finfo(np.float32).tiny).sum(axis=1)
            return LaneCholesky.of_sums(triangles, k, weights, np.argsort(viscosity))

        return factorize

    def entry_values(self, nodal: AnyArray, unknowns: AnyArray, tensor: AnyArray) -> Array:
        values = np.zeros((len(tensor), nodal.shape[1]), nodal.dtype)
        lanes.entry_values(np.ascontiguousarray(nodal), unknowns, tensor.astype(nodal.dtype, copy=False), values)
        return values

    def sum_solver(self, terms: Array) -> SumSolver:
        sizes = abs(terms).max(axis=(1, 2)) + np.finfo(float).tiny
        flat = np.ascontiguousarray((terms.reshape(len(terms), -1) / sizes[:, None]).T, dtype=np.float32)

        def solve(weights: Array, rhs: Array) -> Array:
            weights = weights * sizes  # Once these and the right-hand sides are near 1, any units fit float32.
            scale = abs(weights).max(axis=1, keepdims=True)
            size = abs(rhs).max(axis=1, keepdims=True).astype(float) + np.finfo(float).tiny
            return self.upload(lanes.solve_sums(flat, weights / scale, rhs / size) * (size / scale))

        return solve

    def quadratic_forms(self, forms: Array, size: int) -> QuadraticForms:
        doubles = np.ascontiguousarray(forms, dtype=float)
        return lambda c: self.upload(lanes.quadratic_forms(doubles, np.ascontiguousarray(c, dtype=float)))
