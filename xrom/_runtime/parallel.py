"""Tasks that share one large object, on any `concurrent.futures` executor or a Dask cluster."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from .._errors import XromError, brief, check_integer
from .memory import limit_memory, machine_memory
from .threads import limit_process, thread_count

MOST_WORKERS = 256
_RESTARTS = 2
_MOST_ON_WINDOWS = 61  # It cannot wait for more processes at once.
_CONNECTION_LOST = {"ClosedClientError", "CommClosedError", "CancelledError", "NoWorkerError"}
_held: dict[str, Any] = {}  # in a worker: the shared objects that it has been sent, newest last


class _NotHeldError(Exception):
    """A worker has not been sent the shared object that a task needs."""


def _hold(key: str, shared: Any) -> None:
    """In a worker, keep a shared object for later tasks. Only the newest two are kept."""
    _held[key] = shared
    for old in list(_held)[:-2]:
        _held.pop(old, None)


def _run(function: Callable[[Any, Any], Any], key: str, item: Any, shared: Any = None) -> Any:
    """In a worker, do one task with the shared object that it holds under `key`, or that comes with the task."""
    if key not in _held and shared is not None:
        _hold(key, shared)
    if key not in _held:
        raise _NotHeldError
    return function(_held[key], item)


def _start_worker(key: str, shared: Any, threads: int, memory: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    limit_process(threads)
    limit_memory(memory)
    _hold(key, shared)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    """In a worker, wait for the parent to end and then exit, so that a killed run leaves no workers behind."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _cluster_failures() -> Iterator[None]:
    """Within the block, turn a cluster's failures into errors that say what to do.

    Dask's errors are known by their names, as Dask may not be installed.
    """
    try:
        yield
    except BaseException as error:  # asyncio's CancelledError is no Exception.
        names = {kind.__name__ for kind in type(error).__mro__}
        if "KilledWorker" in names:
            raise XromError(
                "A task killed every Dask worker that tried it. They probably ran out of memory: "
                "give each worker more, or fewer threads."
            ) from error
        if names & _CONNECTION_LOST:
            raise XromError(
                "The work was cancelled, or the connection to the Dask scheduler was closed or lost. "
                "Check that the scheduler and its workers are running."
            ) from error
        raise


def _identity(value: Any) -> Any:
    return value


class Pool:
    """Runs function(shared, item) for many items: here, on worker processes, or on an executor.

    `size` is the number of workers, as far as that is known.
    """

    def __init__(self, shared: Any, executor: Any, processes: int, memory: float) -> None:
        """Use an `executor`, or start so many `processes` that share some bytes of `memory`."""
        self._memory = memory
        self._shared = shared
        self._executor = executor
        self._processes = processes
        self._key = uuid.uuid4().hex
        self._restarts = 0
        self._handle: Any = None  # what stands for the shared object in a task, if anything can
        self.size = processes
        if processes > 1:
            self._start()
        elif executor is not None:
            self._adopt(executor)

    def _adopt(self, executor: Any) -> None:
        """Find the size of a user's `executor`, and give it the shared object once if it can hold that."""
        self.size = getattr(executor, "_max_workers", 4)
        client = getattr(executor, "_client", executor)  # Dask's executor has its client there.
        is_dask = hasattr(client, "scatter")
        if is_dask:
            # The result of a task, unlike scattered data, is made again if its workers die.
            with _cluster_failures():
                self._handle = client.submit(_identity, self._shared, key=f"xrom-{self._key}")
                self._executor = client
                self.size = max(1, sum(client.nthreads().values()))
        elif isinstance(executor, ThreadPoolExecutor):
            self._handle = self._shared

    @property
    def has_workers(self) -> bool:
        """Whether tasks go to other processes, and not to this one."""
        return self._executor is not None

    @property
    def local_processes(self) -> int:
        """The number of worker processes that it has started on this machine."""
        return self._processes if self._processes > 1 else 0

    def _start(self) -> None:
        threads = max(1, thread_count() // self._processes)
        arguments = (self._key, self._shared, threads, self._memory / self._processes)
        context = multiprocessing.get_context("spawn")  # Forking is unsafe once BLAS or CUDA has started.
        self._executor = ProcessPoolExecutor(self._processes, context, _start_worker, arguments)

    def close(self) -> None:
        """Stop the worker processes, if the pool started any."""
        if self._processes > 1:
            self._executor.shutdown(cancel_futures=True)

    def _submit(self, function: Callable[[Any, Any], Any], item: Any) -> Any:
        if self._handle is None:
            return self._executor.submit(_run, function, self._key, item)
        if self._handle is self._shared:
            return self._executor.submit(function, self._shared, item)
        return self._executor.submit(function, self._handle, item, pure=False)  # Dask must not merge equal tasks.

    def _result(self, function: Callable[[Any, Any], Any], item: Any, future: Any) -> Any:
        """Return a task's result, sending it again if its worker lacked the shared object.

        An executor cannot address a worker, so the shared object goes with a task that has twice lacked it.
        """
        for extra in ((), (self._shared,)):
            try:
                return future.result()
            except _NotHeldError:
                future = self._executor.submit(_run, function, self._key, item, *extra)
        return future.result()

    def map(self, function: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield the results in order. Only a few items are in flight at once, so `items` may be a long stream."""
        if self._executor is None:
            yield from (function(self._shared, item) for item in items)
            return
        stream = iter(items)
        end = object()
        waiting: deque[Any] = deque()
        futures: deque[Any] = deque()
        try:
            while True:
                while len(waiting) < 2 * self.size and (item := next(stream, end)) is not end:
                    waiting.append(item)
                if not waiting:
                    return
                try:
                    with _cluster_failures():
                        futures.extend(self._submit(function, item) for item in list(waiting)[len(futures) :])
                        result = self._result(function, waiting[0], futures[0])
                except BrokenExecutor as error:
                    self._recover(error)
                    futures.clear()
                    continue
                waiting.popleft()
                futures.popleft()
                yield result
        finally:
            for future in futures:
                future.cancel()

    def _recover(self, error: BrokenExecutor) -> None:
        """Start new worker processes after the old ones have died, unless that has happened too often."""
        self._restarts += 1
        if self._processes == 1 or self._restarts > _RESTARTS:
            raise XromError(
                "The worker processes died. Use fewer if memory is short; in a script, put the call under "
                '`if __name__ == "__main__":`.'
            ) from error
        self.close()
        self._start()


@contextmanager
def open_pool(shared: Any, workers: int = 1, executor: Any = None, memory: float = math.inf) -> Iterator[Pool]:
    """Yield a pool of so many worker processes, or one on the user's `executor`, and close it afterwards.

    The processes share the machine's memory, or so many bytes of `memory` if that is less.
    """
    check_integer("workers", workers, 1, MOST_WORKERS)
    if executor is not None and workers != 1:
        raise XromError("Give either a number of workers or an executor (a scheduler), not both.")
    if executor is not None and not hasattr(executor, "submit"):
        raise XromError(f"The executor must be a concurrent.futures executor or a Dask client: {brief(executor)}.")
    processes = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    pool = Pool(shared, executor, processes, min(memory, machine_memory()))
    try:
        yield pool
    finally:
        pool.close()


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise XromError("A scheduler needs Dask. In xrom's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise XromError(f"Cannot reach a Dask scheduler at {address}: {error}. Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise XromError(f"The scheduler at {address} has no workers. Start one with `dask worker`.") from None
        yield client
