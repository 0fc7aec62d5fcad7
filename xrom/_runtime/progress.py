"""Progress on standard error: a live bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[str, float | None], None]
"""Takes what is going on, and the part of the work that is done if that is known."""

_LOG_INTERVAL = 5.0


@contextmanager
def reporter(show: bool | None) -> Iterator[Report]:
    """Yield the function that reports progress. If `show` is None, progress shows only on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if show is False or (show is None and not terminal):
        yield lambda text, done: None
    elif terminal:
        from rich import progress
        from rich.console import Console

        columns = (progress.BarColumn(20), progress.TimeElapsedColumn(), progress.TextColumn("{task.description}"))
        with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=None)
            yield lambda text, done: bar.update(task, description=text, completed=done, total=done and 1)
    else:
        due = 0.0

        def log(text: str, done: float | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _LOG_INTERVAL
                print(text if done is None else f"{done:4.0%} {text}", file=sys.stderr, flush=True)

        yield log
