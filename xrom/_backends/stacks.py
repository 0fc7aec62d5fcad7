"""One matrix for each sample of a batch that shrinks."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._types import DeviceArray


def row_products(matrices: DeviceArray, vectors: DeviceArray) -> DeviceArray:
    """Return each of the `vectors` (B, r) times its own one of the `matrices` (B, r, c)."""
    return (vectors[:, None, :] @ matrices)[:, 0, :]


class Stack(Protocol):
    """One matrix for each sample of a batch, which multiplies that sample's row vector."""

    def apply(self, vectors: DeviceArray) -> DeviceArray: ...

    def take(self, rows: DeviceArray) -> "Stack":
        """Return the stack for these samples only. The `rows` ascend."""


class ArrayStack:
    """A `Stack` in any namespace. It carries the matrices of samples that have left until they are half of all.

    Until then, that is cheaper than copying the rest.
    """

    def __init__(
        self,
        xp: Any,
        matrices: DeviceArray,
        operation: Callable[[DeviceArray, DeviceArray], DeviceArray] = row_products,
        slots: DeviceArray | None = None,
    ) -> None:
        self._xp = xp
        self._matrices = matrices
        self._operation = operation
        self._slots = slots
        if slots is not None:  # An idle matrix gets a neighbour's vector.
            every = xp.arange(matrices.shape[0], dtype=slots.dtype, device=slots.device)
            self._sources = xp.searchsorted(slots[: slots.shape[0] - 1], every)

    def apply(self, vectors: DeviceArray) -> DeviceArray:
        if self._slots is None:
            return self._operation(self._matrices, vectors)
        results = self._operation(self._matrices, self._xp.take(vectors, self._sources, axis=0))
        return self._xp.take(results, self._slots, axis=0)

    def take(self, rows: DeviceArray) -> "ArrayStack":
        slots = rows if self._slots is None else self._xp.take(self._slots, rows, axis=0)
        if 2 * slots.shape[0] > self._matrices.shape[0]:
            return ArrayStack(self._xp, self._matrices, self._operation, slots)
        return ArrayStack(self._xp, self._xp.take(self._matrices, slots, axis=0), self._operation)


class Inverses(NamedTuple):
    """A stack that applies inverses, as factors or as a preconditioner."""

    stack: Stack

    def solve(self, rhs: DeviceArray) -> DeviceArray:
        return self.stack.apply(rhs)

    def take(self, rows: DeviceArray) -> "Inverses":
        return Inverses(self.stack.take(rows))
