"""NumPy's backend with compiled kernels, for batches that are large enough to pay for loading them."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._runtime.memory import keep_freed_memory
from .._runtime.tape.pointwise import fused
from .._runtime.threads import slices
from .._runtime.vectors import SINGLE_LANES as LANES
from .._types import AnyArray, Array, DeviceArray, Function
from . import lanes
from .generic import Factors, QuadraticForms, SampleMesh, SumSolver
from .numpy import NumPyBackend

_MOST_IN_LANES = 320  # Larger matrices leave the cache, and LAPACK's blocks win.
_CHUNK = 256
_LARGE_FORMS = 2**19  # numbers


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

    is_compiled = True

    def __init__(self, precision: str = "float64") -> None:
        super().__init__(precision)
        keep_freed_memory()

    def pointwise(self, function: Function) -> Function:
        return fused(function)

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

    def sampled_term(self, mesh: SampleMesh, projection: Array) -> Callable[[AnyArray], DeviceArray]:
        tensor = self.upload(mesh.tensor)
        count = projection.shape[1]
        by_point = self.upload(projection.T)
        sums = sparse.eye_array(count, format="csc")[:, mesh.points].tocsr()

        def in_lanes(nodal: Array) -> Array:
            blocks = math.ceil(nodal.shape[1] / LANES)
            padded = np.zeros((len(nodal), LANES), np.float32)
            rows = np.zeros((blocks, count, LANES), np.float32)
            for block in range(blocks):
                own = nodal[:, block * LANES : (block + 1) * LANES]
                padded[:, : own.shape[1]] = own
                lanes.sampled_rows(padded, mesh.unknowns, tensor, mesh.points, rows[block])
            return rows.mT.reshape(-1, count)[: nodal.shape[1]] @ by_point

        if self.precision == "float32":
            return in_lanes
        return lambda nodal: (sums @ self.entry_values(nodal, mesh.unknowns, tensor)).T @ by_point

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
        # Large forms that are stored in single precision are applied in it, as reading them is most of the work.
        table = np.ascontiguousarray(forms, dtype=forms.dtype if forms.size > _LARGE_FORMS else float)

        def apply(c: Array) -> Array:
            scales = abs(c).max(axis=1, keepdims=True, initial=0).astype(float) + np.finfo(float).tiny ** 0.5
            return self.upload(lanes.quadratic_forms(table, np.ascontiguousarray(c / scales)) * scales**2)

        return apply
