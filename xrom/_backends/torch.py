"""PyTorch, on any of its devices."""

import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._errors import XromError
from .._types import AnyArray, Array, DeviceArray
from .generic import Backend, Factors, affine_sum
from .stacks import ArrayStack, Inverses

_LARGEST_BATCHED_LU = 128  # unknowns. The hang has been seen above 150.
_OUT_OF_MEMORY = re.compile(r"out of memory|not enough memory|can't allocate memory|Invalid buffer size", re.IGNORECASE)


class TorchBackend(Backend):
    """PyTorch, by its `_ex` functions. They neither wait for the device nor raise for a singular matrix."""

    def __init__(self, device: Any, precision: str) -> None:
        try:
            self._torch = torch = importlib.import_module("torch")
        except ImportError as error:
            raise XromError(
                f"PyTorch cannot be imported ({error}). Install the build for your device, from pytorch.org."
            ) from None
        try:
            place = torch.get_default_device() if device is None else torch.device(device)
            if place.type == "mps" and precision == "float64":
                raise XromError('An Apple GPU has no float64. Ask for dtype="float32" (--dtype float32).')
            super().__init__(importlib.import_module("array_api_compat.torch"), place, precision)
            one = self.upload(np.ones((1, 1, 1)))
            self.download(self.affine_factors(one)(one[0]).solve(self.solve(self.inverse(one), one[0])))
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise XromError(f"PyTorch cannot compute in {precision} on the device {device!r}: {cause}") from error

    @property
    def on_cpu(self) -> bool:
        return bool(self.device.type == "cpu")

    @contextmanager
    def scope(self) -> Iterator[None]:
        try:
            with super().scope():
                yield
        except RuntimeError as error:
            # On an Apple GPU and on the CPU it is a plain RuntimeError.
            if not isinstance(error, self._torch.OutOfMemoryError) and not _OUT_OF_MEMORY.search(str(error)):
                raise
            raise XromError(f"The device {self.device} is out of memory. Free some, or use float32.") from None

    def upload(self, array: Array) -> DeviceArray:
        """Upload a copy of the array, since PyTorch takes none that is read-only or has negative strides."""
        return self._torch.from_numpy(np.array(array, dtype=self.precision, order="C")).to(self.device)

    def indices(self, array: Array) -> DeviceArray:
        return self._torch.from_numpy(np.array(array, dtype=np.int64, order="C")).to(self.device)

    def download(self, array: AnyArray) -> Array:
        return array.numpy(force=True)

    def _by_lu(self, function: Callable[..., DeviceArray], *stacks: DeviceArray) -> DeviceArray:
        """Apply a function that factorises each matrix of the first stack.

        On the CPU, PyTorch's batched LU of large matrices can hang after `set_num_threads`
        (https://github.com/pytorch/pytorch/issues/141358). So those go one at a time.
        """
        count, size = stacks[0].shape[:2]
        if not self.on_cpu or count < 2 or size <= _LARGEST_BATCHED_LU:
            return function(*stacks)
        return self._torch.stack([function(*(stack[row] for stack in stacks)) for row in range(count)])

    def solve(self, matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        return self._by_lu(lambda a, b: self._torch.linalg.solve_ex(a, b).result, matrices, rhs[..., None])[..., 0]

    def inverse(self, matrices: DeviceArray) -> DeviceArray:
        return self._by_lu(lambda a: self._torch.linalg.inv_ex(a).inverse, matrices)

    def affine_factors(self, terms: DeviceArray) -> Callable[[DeviceArray], Factors]:
        linalg = self._torch.linalg

        def substitute(lower: DeviceArray, rhs: DeviceArray) -> DeviceArray:
            halfway = linalg.solve_triangular(lower, rhs[..., None], upper=False)
            return linalg.solve_triangular(lower.mT, halfway, upper=True)[..., 0]

        def factorize(weights: DeviceArray) -> Factors:
            return Inverses(ArrayStack(self.xp, linalg.cholesky_ex(affine_sum(self.xp, weights, terms)).L, substitute))

        return factorize
