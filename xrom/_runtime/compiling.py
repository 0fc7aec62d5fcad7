"""Compiling with Numba. Importing this takes a good part of a second, so do it late."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache on disk only saves time. Where it cannot be read or written, the function is compiled afresh."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling an empty or damaged file fails in many ways.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # The disk may be full, or the index damaged.
            self._forget()

    def _forget(self) -> None:
        """Empty the index. Numba writes it first, so it may name a file that is missing or holds older code."""
        with suppress(OSError):
            self.flush()


def compiled(function: Callable[..., Any]) -> Any:
    """Return the function as Numba compiles it on first use: with no GIL, and cached on disk where that is possible."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with suppress(RuntimeError, OSError):  # Neither the package's folder nor the user's cache takes files.
        dispatcher._cache = _ForgivingCache(function)  # noqa: SLF001 (as `cache=True` does with Numba's own class)
    return dispatcher
