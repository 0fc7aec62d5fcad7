"""Threads on the CPU. Their number is the BLAS library's, so OMP_NUM_THREADS and threadpoolctl govern it."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_limit: Any = None


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    return min((library.num_threads for library in _blas().lib_controllers), default=1)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread. NumPy and SciPy each bring a pool, and on small work the two spin in each other's way.

    The limit is process-wide, so only the last holder to leave lifts it.
    """
    global _holders, _limit
    with _lock:
        if _holders == 0:
            _limit = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map with one thread for each that BLAS would have used."""
    threads = min(len(items), thread_count()) if len(items) > 1 else 1
    if threads == 1:
        return [function(item) for item in items]
    with serial_blas():
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def slices(count: int, size: int) -> list[slice]:
    """`range(count)` in nearly equal pieces of at most `size`; one empty piece for a count of 0."""
    pieces = max(1, -(-count // max(1, size)))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
