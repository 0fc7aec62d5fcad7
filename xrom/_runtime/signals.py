"""Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """SIGTERM, which stops the work as Ctrl-C does."""


@contextmanager
def _handled_by(handler: Callable[[int, Any], None], *numbers: signal.Signals) -> Iterator[None]:
    """Within the block, give these signals to the `handler`.

    On any thread but the main one this does nothing, as only that may set handlers, and only it is interrupted.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # None is a handler from outside Python, which could not be put back.
    earlier = {number: signal.signal(number, handler) for number in numbers if signal.getsignal(number) is not None}
    try:
        yield
    finally:
        for number, old in earlier.items():
            signal.signal(number, old)


@contextmanager
def terminable() -> Iterator[None]:
    """In the block, SIGTERM raises `Terminated`."""

    def terminate(number: int, frame: Any) -> None:
        raise Terminated

    with _handled_by(terminate, signal.SIGTERM):
        yield


@contextmanager
def signals_held() -> Iterator[None]:
    """Within the block, make Ctrl-C and SIGTERM wait for its end."""
    arrived: list[int] = []
    try:
        with _handled_by(lambda number, _: arrived.append(number), signal.SIGINT, signal.SIGTERM):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
