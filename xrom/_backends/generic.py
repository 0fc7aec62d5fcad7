"""What the online stage asks of a backend, and how any array API namespace provides it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from .._numerics.anderson import Anderson
from .._runtime.threads import slices
from .._types import AnyArray, Array, DeviceArray, Function
from .cuda_kernels import Kernels
from .stacks import ArrayStack, Inverses, Stack

WORKSPACE = 2**29  # bytes for one chunk, where the free memory is unknown


SumSolver = Callable[[AnyArray, AnyArray], DeviceArray]
"""Takes weights (B, count) and right-hand sides (B, n)."""

QuadraticForms = Callable[[AnyArray], DeviceArray]
"""Takes c (B, size), and gives (B, rows)."""

ChosenProducts = Callable[[DeviceArray, Array], DeviceArray]
"""Multiplies rows by the matrices that host numbers choose. Rows with the same number should be neighbours."""


class SampleMesh(Protocol):
    """The entries that make up some rows of the convection, as a model stores them."""

    @property
    def points(self) -> Array: ...
    @property
    def unknowns(self) -> Array: ...
    @property
    def tensor(self) -> Array: ...


class Mixer(Protocol):
    """Anderson's acceleration of a batch, as in `Anderson`."""

    def step(self, residual: DeviceArray, image: DeviceArray) -> DeviceArray:
        """Return the next iterates, from the present ones' `residual` and `image`."""

    def keep(self, rows: DeviceArray) -> None:
        """Forget all the samples but these `rows`."""


class Factors(Protocol):
    """One positive definite matrix for each sample, factorised to at least single precision."""

    def solve(self, rhs: AnyArray) -> AnyArray:
        """Return each sample's solution for its own row of `rhs` (B, k)."""

    def take(self, rows: AnyArray) -> "Factors":
        """Return the factors of some of the samples."""


class Backend:
    """An array namespace, a device and a precision. Subclasses replace what their library does better."""

    kernels: Kernels | None = None  # fused ones, on a CUDA device
    is_compiled = False  # whether it is NumPy's, with Numba loaded

    def __init__(self, xp: Any, device: Any, precision: str) -> None:
        self.xp = xp
        self.device = device
        self.precision = precision
        self.name = xp.__name__.removeprefix("array_api_compat.")
        self.dtype = getattr(xp, precision)
        if self.upload(np.zeros(1)).dtype != self.dtype:
            raise TypeError("it changes their precision")

    @property
    def recipe(self) -> tuple[str, Any, str]:
        """The name, device and precision from which a worker sets up the same backend."""
        return self.name, self.device, self.precision

    @property
    def on_cpu(self) -> bool:
        """Whether the arrays are in the host's memory, as far as is known."""
        return True

    def upload(self, array: Array) -> DeviceArray:
        """Return a host's array on the device, in the backend's precision."""
        return self.xp.asarray(np.ascontiguousarray(array, dtype=self.precision), device=self.device)

    def indices(self, array: Array) -> DeviceArray:
        """Return a host's whole numbers on the device."""
        return self.xp.asarray(np.ascontiguousarray(array, dtype=np.int64), device=self.device)

    def take_rows(self, array: DeviceArray, rows: Array) -> DeviceArray:
        """Return some rows of a device's array. Their numbers `rows` are on the host."""
        taken: DeviceArray = self.xp.take(array, self.indices(rows), axis=0)
        return taken

    def download(self, array: DeviceArray) -> Array:
        """Return a device's array on the host. This is the only way in which the online stage waits for a device."""
        try:
            return np.from_dlpack(array, device="cpu")
        except (BufferError, TypeError, ValueError, RuntimeError, NotImplementedError):
            from array_api_compat import device, to_device

            return np.asarray(to_device(array, device(self.xp.asarray(0))))

    def pointwise(self, function: Function) -> Function:
        """Return the quickest form of a `function` that treats every point of every sample alike."""
        return function

    def zeros(self, *shape: int) -> DeviceArray:
        """Return zeros on the device, in the backend's precision."""
        with self.scope():
            return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context in which to compute."""
        return np.errstate(all="ignore")

    def small_work(self) -> AbstractContextManager[Any]:
        """Return a further context, for the batched solver's many small operations."""
        return nullcontext()

    def chunks(self, count: int, numbers_per_sample: int) -> list[slice]:
        """Return a batch of `count` samples in pieces that fit the memory."""
        return slices(count, min(4096, WORKSPACE // (8 * numbers_per_sample)))

    def pointwise_chunks(self, count: int, tensor_size: int) -> list[slice]:
        """Return a batch in pieces that suit cubature, whose tensors have `tensor_size` numbers for each sample."""
        return self.chunks(count, 24 * tensor_size)

    def map(self, function: Callable[[Any], Any], chunks: Sequence[Any]) -> list[Any]:
        """Return the result of a `function` for each of some `chunks`, on threads if that helps."""
        with self.scope():
            return [function(chunk) for chunk in chunks]

    def solve(self, matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        """Solve (B, n, n) against (B, n). A singular matrix spoils its own sample only."""
        return self._isolated(self.xp.linalg.solve, matrices, rhs[..., None])[..., 0]

    def inverse(self, matrices: DeviceArray) -> DeviceArray:
        """Return the inverses of `matrices` (B, n, n). A singular one spoils its own sample only."""
        return self._isolated(self.xp.linalg.inv, matrices)

    def _isolated(self, function: Callable[..., DeviceArray], *stacks: DeviceArray) -> DeviceArray:
        """Apply `function`. Where it refuses a singular matrix, find that by halving, and give it NaN."""
        try:
            return function(*stacks)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "singular" not in str(error).lower():
                raise
        half = stacks[0].shape[0] // 2
        if half == 0:
            return stacks[-1] * np.nan
        parts = (slice(0, half), slice(half, None))
        halves = [self._isolated(function, *(stack[part, ...] for stack in stacks)) for part in parts]
        return self.xp.concat(halves)

    def affine_factors(self, terms: DeviceArray) -> Callable[[AnyArray], Factors]:
        """Return a function that factorises the sums of symmetric `terms` (q, k, k), given weights (B, q)."""
        # The standard has no triangular solve.
        return lambda weights: Inverses(self.stack(self.inverse(affine_sum(self.xp, weights, terms))))

    def stack(self, matrices: DeviceArray) -> Stack:
        """Return what multiplies each sample's row vector by its own one of the `matrices` (B, r, c)."""
        return ArrayStack(self.xp, matrices)

    def sparse_product(self, matrix: Any) -> Callable[[AnyArray], AnyArray]:
        """Return the function that multiplies rows (..., r) by a host's sparse `matrix` (r, c)."""
        dense = self.upload(matrix.toarray())
        return lambda rows: rows @ dense

    def chosen_products(self, matrices: Array) -> ChosenProducts:
        """Return a function that multiplies each row by a chosen one of a few host `matrices`.

        Each matrix is uploaded when it is first chosen.
        """
        uploaded = cache(lambda number: self.upload(matrices[number]))

        def multiply(rows: DeviceArray, numbers: Array) -> DeviceArray:
            if len(numbers) == 1:
                return rows @ uploaded(int(numbers[0]))
            ends = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(numbers)]
            parts = [rows[start:end, :] @ uploaded(int(numbers[start])) for start, end in pairwise(ends)]
            return parts[0] if len(parts) == 1 else self.xp.concat(parts)

        return multiply

    def mixer(self, depth: int) -> Mixer:
        """Return Anderson's acceleration for one batch, with a memory of `depth` steps."""
        return Anderson(self.xp, depth)

    def sum_solver(self, terms: Array) -> SumSolver:
        """Return a function that solves sums of the host `terms` (count, n, n), to at least single precision."""
        uploaded = self.upload(terms)
        return lambda weights, rhs: self.solve(affine_sum(self.xp, weights, uploaded), rhs)

    def quadratic_forms(self, forms: Array, size: int) -> QuadraticForms:
        """Return a function that applies the host `forms` (rows, pairs) to the products c[i] c[j], with i >= j."""
        xp = self.xp
        uploaded = self.upload(forms)
        first, second = map(self.indices, np.tril_indices(size))
        return lambda c: (xp.take(c, first, axis=1) * xp.take(c, second, axis=1)) @ uploaded.T

    def single_precision(self) -> "Backend":
        """Return the backend for work that needs few digits: this one, unless float32 is sound and quicker."""
        return self

    def factor_size(self, k: int) -> int:
        """Return how many numbers one sample's factorisation takes, at its peak."""
        return 4 * k * k

    def sampled_term(self, mesh: SampleMesh, projection: Array) -> Callable[[DeviceArray], DeviceArray]:
        """Return the function that gives the convection's rows (B, rows), from the velocity (unknowns, B) on a `mesh`.

        `projection` (rows, points) is on the host.
        """
        unknowns = self.indices(mesh.unknowns)
        tensor = self.upload(mesh.tensor)
        by_entry = self.upload(projection[:, mesh.points])  # Repeating a point's column sums its entries.
        return lambda nodal: self.entry_values(nodal, unknowns, tensor).T @ by_entry.T

    def entry_values(self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray) -> DeviceArray:
        """Return a `SampleMesh`'s entries (entries, B), from the velocity `nodal` (unknowns, B)."""
        local = self._gather(nodal, unknowns)
        return self.xp.sum(local * (tensor @ local[:, : tensor.shape[2], :]), axis=1)

    def entry_derivatives(
        self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray, basis: DeviceArray, newton: bool
    ) -> DeviceArray:
        """Return a `SampleMesh`'s entries' derivatives along a `basis` (unknowns, k): (B, entries, k).

        Unless they are for `newton`, they are Picard's, which hold the wind fixed.
        """
        xp = self.xp
        nodes = tensor.shape[2]
        local = self._gather(nodal, unknowns)
        slopes = tensor.mT @ local
        if newton:
            by_wind = tensor @ local[:, :nodes, :]
            slopes = xp.concat([by_wind[:, :nodes, :] + slopes, by_wind[:, nodes:, :]], axis=1)
        return self._combine_rows(slopes, unknowns[:, : slopes.shape[1]], basis)

    def _combine_rows(self, slopes: DeviceArray, numbers: DeviceArray, basis: DeviceArray) -> DeviceArray:
        """Return the sums of the rows `numbers` (entries, n) of `basis`, times `slopes` (entries, n, B).

        The result is (B, entries, k).
        """
        return self.xp.permute_dims(slopes.mT @ self._gather(basis, numbers), (1, 0, 2))

    def _gather(self, rows: DeviceArray, numbers: DeviceArray) -> DeviceArray:
        taken = self.xp.take(rows, self.xp.reshape(numbers, (-1,)), axis=0)
        return self.xp.reshape(taken, (*numbers.shape, rows.shape[1]))


def affine_sum(xp: Any, weights: AnyArray, terms: AnyArray) -> AnyArray:
    """Return the sums of `terms` (q, r, c) with `weights` (B, q), by one matrix product: (B, r, c)."""
    q, r, c = terms.shape
    return xp.reshape(weights @ xp.reshape(terms, (q, r * c)), (weights.shape[0], r, c))


def matvec(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    """Return the product of each of the `matrices` (B, r, c) and its own one of the `vectors` (B, c)."""
    return (matrices @ vectors[..., None])[..., 0]
