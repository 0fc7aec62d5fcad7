"""Opening users' files: the one place that checks paths, decodes text and writes safely."""

import codecs
import errno
import io
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .._errors import NoSpaceError, XromError, brief, listing

StrPath = str | os.PathLike[str]

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _path(path: StrPath, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise XromError(f"The {what} must be a path, not {brief(path)}.")
    return Path(path).expanduser()


def readable(path: StrPath, what: str, *, or_folder: bool = False) -> Path:
    """Return the path of an input, once it is known to be an ordinary file that opens. `what` names it in errors."""
    file = _path(path, what)
    try:
        if or_folder and file.is_dir():
            return file
        if file.exists() and not file.is_file():
            raise XromError(f"The {what} {file} is a folder or a pipe. Name an ordinary file.")
        file.open("rb").close()
    except FileNotFoundError:
        raise XromError(f"The {what} {file} does not exist. Check the path.") from None
    except OSError as error:
        raise XromError(f"Cannot read the {what} {file}: {error.strerror}.") from None
    return file


def writable(path: StrPath, suffixes: Collection[str] = (), inputs: Collection[StrPath] = ()) -> Path:
    """Return the path of an output, so that one that cannot be written is refused before the work.

    It must end in one of the `suffixes`, if there are any, and must not be one of the `inputs`.
    """
    file = _path(path, "output file")
    if suffixes and file.suffix.lower() not in suffixes:
        raise XromError(f"Cannot write {file}: its name must end in one of {listing(suffixes)}.")
    try:
        if file.exists() and not file.is_file():
            raise XromError(f"Cannot write {file}: it is a folder or a device. Name an ordinary file.")
        if file.exists() and any(Path(other).exists() and file.samefile(other) for other in inputs):
            raise XromError(f"Writing {file} would overwrite an input. Choose another name.")
        if file.exists():
            file.open("r+b").close()
        tempfile.TemporaryFile(dir=file.resolve().parent).close()
    except FileNotFoundError:
        raise XromError(f"Cannot write {file}: the folder {file.parent} does not exist or takes no files.") from None
    except OSError as error:
        raise write_error(file, error, "Choose another path.") from None
    return file


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a temporary name to write to. That file replaces `path` only when the block has ended well."""
    target = writable(path).resolve()
    temporary = target.with_name(f".xrom-{uuid.uuid4().hex[:12]}.partial{Path(path).suffix[:8]}")
    try:
        yield temporary
        move_into_place(temporary, target)
    except OSError as error:
        raise write_error(path, error, "Any old file is unchanged.") from error
    finally:
        temporary.unlink(missing_ok=True)


def move_into_place(finished: Path, target: Path) -> None:
    """Flush a `finished` file to the disk, and rename it to the `target`, whose permissions it takes."""
    with finished.open("r+b") as written:
        os.fsync(written.fileno())
    if target.exists():
        shutil.copymode(target, finished)
    finished.replace(target)


def write_error(what: StrPath, error: OSError, advice: str) -> XromError:
    """Return the error to raise for a failed write. It is a `NoSpaceError` if the disk or the quota is full."""
    kind = NoSpaceError if error.errno in NO_SPACE else XromError
    return kind(f"Cannot write {what}: {error.strerror or error}. {advice}")


def detect_encoding(file: Path) -> str | None:
    """Return the Unicode encoding of a text file, or None if it is in some code page."""
    with file.open("rb") as stream:
        return _encoding_of(stream)


def _encoding_of(stream: BinaryIO) -> str | None:
    head = stream.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 4:  # UTF-16 with no mark has a zero beside each ASCII character.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := stream.read(1 << 20):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def as_text(data: bytes, errors: str = "strict") -> str:
    """Return a file's bytes as text, read as Unicode or else as cp1252, with any line ends."""
    encoding = _encoding_of(io.BytesIO(data)) or "cp1252"
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors).read()


def read_text(file: Path) -> str:
    """Return a whole text file, as `as_text` reads it."""
    return as_text(file.read_bytes())
