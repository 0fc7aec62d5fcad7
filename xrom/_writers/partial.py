"""A long file that is written in blocks under a visible name, so that an interrupted run can go on."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._runtime.files import StrPath, move_into_place


class PartialFile:
    """A file that is written in blocks, and can be taken up again after an interruption.

    TARGET.partial grows by whole blocks. TARGET.partial.json says how much of it is finished, and from what.
    """

    def __init__(self, target: StrPath) -> None:
        self._target = Path(target).expanduser().resolve()
        self.path = self._target.with_name(f"{self._target.name}.partial")
        self._record = self.path.with_name(f"{self.path.name}.json")
        self._size = 0
        self._checksum = 0

    def recover(self) -> Any:
        """Return the `progress` of the last finished block, or None if the files are missing or were changed."""
        try:
            record = json.loads(self._record.read_bytes())
            checksum = 0
            with self.path.open("rb") as stream:
                while block := stream.read(min(2**20, record["size"] - stream.tell())):
                    checksum = zlib.crc32(block, checksum)
                if (stream.tell(), checksum) != (record["size"], record["checksum"]):
                    return None
            self._size = record["size"]
            self._checksum = checksum
            return record["progress"]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def start_over(self) -> None:
        """Forget what has been written, so that the file begins again."""
        self._size = 0
        self._checksum = 0

    def append(self, text: str, progress: Any) -> None:
        """Add a block of `text`, and then record it. In that order, the record never claims more than is there."""
        data = text.encode("utf-8")
        with self.path.open("ab") as stream:
            stream.truncate(self._size)
            stream.write(data)
        size = self._size + len(data)
        checksum = zlib.crc32(data, self._checksum)
        temporary = self._record.with_suffix(".new")
        try:
            temporary.write_text(json.dumps({"size": size, "checksum": checksum, "progress": progress}), "utf-8")
            temporary.replace(self._record)
        finally:
            temporary.unlink(missing_ok=True)
        self._size = size
        self._checksum = checksum

    def drop_unfinished(self) -> None:
        """Cut the file back to whole blocks, after a write has failed."""
        with suppress(OSError):
            if self._size == 0 and not self._record.exists():
                self.path.unlink()
            elif self._size:
                with self.path.open("r+b") as stream:
                    stream.truncate(self._size)

    def finish(self) -> None:
        self.drop_unfinished()
        move_into_place(self.path, self._target)
        self._record.unlink()
