"""Compiling an FMU's source: for three systems with Zig, or else for this one with its own C compiler."""

import importlib.util
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .._errors import warn

SUFFIXES = {"linux64": ".so", "win64": ".dll", "darwin64": ".dylib"}  # by FMI's name for a platform
_ZIG_TARGETS = {
    "linux64": ["x86_64-linux-gnu.2.17"],
    "win64": ["x86_64-windows-gnu"],
    "darwin64": ["x86_64-macos", "aarch64-macos"],
}
_FLAGS = ["-std=c99", "-O2", "-shared", "-fPIC"]
_PAGE_BITS = 14  # A slice of a universal binary starts at a multiple of 2^14 bytes.
EXTRA = "For Linux, Windows and macOS, install the extra: pip install 'xrom[fmu]'."


def _compiled(compiler: list[str], source: Path, name: str) -> bytes | None:
    """Return the library that a `compiler` makes of a `source`, as a file of this `name`. A failure is a warning."""
    library = source.with_name(name)
    try:
        command = [*compiler, *_FLAGS, source.name, "-o", name, "-lm"]
        subprocess.run(command, cwd=source.parent, check=True, capture_output=True, text=True, errors="replace")
        return library.read_bytes()
    except (OSError, subprocess.CalledProcessError) as error:
        cause = (getattr(error, "stderr", "") or str(error)).strip().partition("\n")[0]
        warn(f"The FMU lacks a binary, as `{shlex.join(compiler)}` failed: {cause[:200]}")
        return None


def _universal(slices: list[bytes]) -> bytes:
    """Return one macOS library that holds several, each for its own processor."""
    header = struct.pack(">II", 0xCAFEBABE, len(slices))
    body = b""
    for own in slices:
        processor = struct.unpack_from("<II", own, 4)
        header += struct.pack(">IIIII", *processor, 2**_PAGE_BITS + len(body), len(own), _PAGE_BITS)
        body += own + bytes(-len(own) % 2**_PAGE_BITS)
    return header.ljust(2**_PAGE_BITS, b"\0") + body


def _own_platform() -> str:
    return {"win32": "win64", "darwin": "darwin64"}.get(sys.platform, "linux64")


def _by_zig(source: Path) -> dict[str, bytes]:
    def for_platform(name: str) -> bytes | None:
        targets = _ZIG_TARGETS[name]
        if name == "linux64" and sys.platform == "linux":  # FMI 2.0 has one folder for every processor.
            targets = [targets[0].replace("x86_64", platform.machine())]
        zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target"]
        found = [_compiled([*zig, target], source, f"{target}{SUFFIXES[name]}") for target in targets]
        slices = [library for library in found if library]
        if len(slices) < len(found):
            return None
        return slices[0] if len(slices) == 1 else _universal(slices)

    with ThreadPoolExecutor() as pool:
        return {
            name: library for name, library in zip(SUFFIXES, pool.map(for_platform, SUFFIXES), strict=True) if library
        }


def binaries(source: Path) -> dict[str, bytes]:
    """Return the libraries that can be made of a `source` here, by FMI's names for their platforms."""
    if importlib.util.find_spec("ziglang"):
        return _by_zig(source)
    installed = [name for name in ("cc", "gcc", "clang") if shutil.which(name)]
    compiler = shlex.split(os.environ.get("CC", "")) or installed[:1]
    if not compiler:
        warn(f"There is no C compiler, so the FMU has only its source. {EXTRA}")
        return {}
    library = _compiled(compiler, source, f"library{SUFFIXES[_own_platform()]}")
    return {_own_platform(): library} if library else {}
