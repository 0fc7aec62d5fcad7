"""Where a sweep's rows go: to standard output, or to a file that keeps them through an interruption."""

import itertools
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict

from .._errors import XromError, warn
from .._readers.table import Block
from .._runtime.files import StrPath, write_error
from .._runtime.signals import signals_held
from .._writers.partial import PartialFile
from .results import SweepSummary


class Journal:
    """Where a sweep's rows go. Its `identity` is a checksum of all that they depend on, but for the table itself."""

    def __init__(self, results: StrPath | None, header: str, identity: int) -> None:
        self._results = results
        self._header = header
        self._file = None if results is None else PartialFile(results)
        self._inputs = zlib.crc32(header.encode(), identity)  # It goes on over the finished rows' cells.
        self.summary = SweepSummary()

    def remaining(self, blocks: Callable[[], Iterator[Block]], resume: bool) -> Iterator[Block]:
        """Return the blocks that are still to do. Without `resume`, earlier rows that cannot be used are given up."""
        file = self._file
        if file is None:
            if resume:
                raise XromError("Resuming needs the results' file. Name it, as for the interrupted sweep.")
            return blocks()
        if not file.path.exists():
            if resume:
                warn(f"There is no {file.path}, so the sweep starts from the beginning.")
            return blocks()
        progress = file.recover()
        rest = blocks()
        if progress is not None and self._skip(rest, progress["summary"]["rows"]) == progress["inputs"]:
            self._inputs = progress["inputs"]
            self.summary = SweepSummary(**progress["summary"])
            if not resume:
                warn(f"{file.path} has {self.summary.rows:,} finished rows of this very sweep. It goes on after them.")
            return rest
        if resume:
            cause = "is of another model, table or options" if progress else "or its .json file was changed or lost"
            raise XromError(f"{file.path} {cause}. Resume with the same as before, or start over without resuming.")
        warn(f"{file.path} is not of this sweep, and is replaced.")
        file.start_over()
        return blocks()

    def _skip(self, blocks: Iterator[Block], rows: int) -> int:
        """Read past so many rows, and return their checksum."""
        inputs = self._inputs
        while rows > 0 and (block := next(blocks, None)):
            inputs = _checksum(block, inputs)
            rows = rows - len(block.cells)
        return inputs

    def add(self, block: Block, text: str, summary: SweepSummary) -> None:
        """Write a block's results `text`. The `summary` counts this block too."""
        if self.summary.rows == 0:
            text = self._header + text
        if self._file is None:
            sys.stdout.write(text)
            sys.stdout.flush()
            self.summary = summary
            return
        inputs = _checksum(block, self._inputs)
        with signals_held(), self._writing():
            self._file.append(text, {"inputs": inputs, "summary": asdict(summary)})
            self._inputs = inputs
            self.summary = summary

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_error(self._results or "", error, "Any old file is unchanged.") from error

    @contextmanager
    def keeping_rows(self) -> Iterator[None]:
        """Give the results their name if the block ends well. Otherwise add to the error what was kept."""
        if self._file is None:
            yield
            return
        try:
            yield
            with self._writing():
                self._file.finish()
        except BaseException as stop:
            self._file.drop_unfinished()
            if self.summary.rows and self._file.path.exists():
                kept = f"{self.summary.rows:,} finished rows are in {self._file.path}."
                advice = f"{kept} Run the same again with --resume (resume=True) to go on."
                if isinstance(stop, XromError):
                    raise type(stop)(f"{stop} {advice}") from stop
                stop.add_note(advice)
            raise


def _checksum(block: Block, earlier: int) -> int:
    cells = "\0".join(itertools.chain.from_iterable(block.cells))
    return zlib.crc32(block.values.tobytes() + cells.encode(errors="replace"), earlier)
