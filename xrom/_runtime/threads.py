"""Threads on the CPU. Their number is the BLAS library's, so OMP_NUM_THREADS and threadpoolctl govern it."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
_lock = threading.Lock()
# Each thread's own state. `idle` is the number of BLAS threads that it has set aside, and may still use. `mapping` is
# true on the threads of a `thread_map`.
_own = threading.local()


@functools.cache
def _blas() -> Any:
    """Return threadpoolctl's controller of the BLAS libraries that NumPy and SciPy have loaded."""
    import scipy.linalg  # noqa: F401 (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library.num_threads for library in _blas().lib_controllers]


def thread_count() -> int:
    """Return the number of threads that BLAS would use now."""
    if counts := _blas_threads():
        return min(counts)
    # threadpoolctl cannot see Apple's Accelerate.
    for name in _THREAD_VARIABLES:
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_process(threads: int) -> None:
    """Limit this process, and any that it starts, to so many threads for good. This is for worker processes."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    _blas().limit(limits=threads)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread. NumPy and SciPy each bring a pool, and on small work the two spin in each other's way.

    The limit may hold for the whole process, and then only the thread that set it can lift it. So a thread that
    finds it set leaves it alone, and a thread that sets it lifts it on leaving, even if others are still at work.
    """
    limit = ExitStack()
    try:
        with _lock:
            before = _blas_threads()
            if max(before, default=1) > 1:
                limit.enter_context(_blas().limit(limits=1))
                if _blas_threads() == before:  # Another thread is in control. Restoring later could undo its change.
                    limit.close()
                else:
                    limit.callback(setattr, _own, "idle", _idle())
                    _own.idle = min(before)
        yield
    finally:
        with _lock:
            limit.close()


def _idle() -> int:
    return getattr(_own, "idle", 1)


def threads_at_hand() -> int:
    """Return the number of threads that there would be inside `every_thread`."""
    return 1 if getattr(_own, "mapping", False) else max(_idle(), thread_count())


@contextmanager
def every_thread() -> Iterator[None]:
    """Within the block, lift this thread's own `serial_blas`, for work that is large enough to share."""
    limit = ExitStack()
    try:
        with _lock:
            if _idle() > 1 and not getattr(_own, "mapping", False):
                limit.enter_context(_blas().limit(limits=_idle()))
        yield
    finally:
        with _lock:
            limit.close()


def collected(results: Iterable[Result], on_result: Callable[[Result], None] | None) -> list[Result]:
    """Return a stream of `results` as a list, and hand each to `on_result` as it comes."""
    found = []
    for result in results:
        found.append(result)
        if on_result is not None:
            on_result(result)
    return found


def thread_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    most: int = 2**16,
    on_result: Callable[[Result], None] | None = None,
) -> list[Result]:
    """Return the `function` of each item, using a thread for each that BLAS would have used, up to the `most`.

    `on_result` is given each result in turn as soon as it is there, on the caller's thread.
    """
    threads = min(len(items), thread_count(), most) if len(items) > 1 else 1
    if threads == 1:
        return collected(map(function, items), on_result)

    def run(item: Item) -> Result:
        _own.mapping = True
        with serial_blas():  # Some libraries keep a limit for each thread.
            return function(item)

    with serial_blas():
        pool = ThreadPoolExecutor(threads)
        try:
            return collected(pool.map(run, items), on_result)
        finally:
            pool.shutdown(cancel_futures=True)


def shared_out(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `thread_map`'s results, with threads even inside a `serial_blas`.

    The caller's handling of floating-point errors holds on each thread.
    """
    import numpy as np

    errors: Any = np.geterr()

    def run(item: Item) -> Result:
        with np.errstate(**errors):
            return function(item)

    with every_thread() if len(items) > 1 else nullcontext():
        return thread_map(run, items)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the threads that a `process` keeps for brief work. A child that is forked has none of its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="xrom")


def briefly_shared(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the same as `shared_out`, for compiled work of milliseconds, beside which starting threads would count."""
    threads = min(len(items), threads_at_hand()) if len(items) > 1 else 1

    def run(share: slice) -> list[Result]:
        with serial_blas():
            return [function(item) for item in items[share]]

    own, *others = slices(len(items), math.ceil(len(items) / threads))
    with serial_blas():
        futures = [_helpers(os.getpid()).submit(run, share) for share in others]
        try:
            results = run(own)
        finally:
            wait(futures)
    return results + [result for future in futures for result in future.result()]


def slices(count: int, size: int) -> list[slice]:
    """Return `range(count)` in nearly equal pieces of at most `size`. A count of 0 gives one empty piece."""
    pieces = max(1, math.ceil(count / max(1, size)))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
