"""The bytes of a mesh file: unpacked, within the limit on size, and from the mesh's own folder alone."""

import gzip
import zlib
from pathlib import Path

from ..._errors import XromError, brief
from ..._runtime.files import readable

MAX_BYTES = 2**29
_GZIP = b"\x1f\x8b"


class Allowance:
    """What is left of the limit on size, for a mesh that is in several files or arrays."""

    def __init__(self) -> None:
        self.left = MAX_BYTES

    def spend(self, size: int) -> None:
        """Count so many more bytes, before they are read."""
        self.left -= size
        if self.left < 0:
            raise XromError(
                f"It is over the limit of {MAX_BYTES:,} bytes for a mesh file, unpacked. Use a coarser mesh, or "
                "save it in binary and with no fields."
            )

    def read(self, file: Path) -> bytes:
        """Return the content of a `file`, which may be gzipped."""
        with file.open("rb") as stream:
            is_gzipped = stream.read(2) == _GZIP
        if not is_gzipped:
            self.spend(file.stat().st_size)
            return file.read_bytes()
        try:
            with gzip.open(file) as unpacked:
                while block := unpacked.read(2**20):  # Its size is found before any of it is kept.
                    self.spend(len(block))
                unpacked.seek(0)
                return unpacked.read()
        except (OSError, EOFError, zlib.error) as error:
            raise XromError(f"{file.name} is gzipped, but is damaged or cut short ({error}). Save it again.") from None


def within(folder: Path, name: str) -> Path:
    """Return the file that a mesh calls by this `name`. Neither the name nor a link may lead out of its `folder`."""
    try:
        file = (folder / name.replace("\\", "/")).resolve()
    except (OSError, RuntimeError, ValueError):
        raise XromError(f"It refers to {brief(name)}, which is no file. Save it again.") from None
    if not file.is_relative_to(folder.resolve()):
        raise XromError(
            f"It refers to {brief(name)}, which is outside the mesh's own folder, and so is not read. Put a copy in "
            "that folder, and refer to the copy."
        )
    return readable(file, "mesh's file")
