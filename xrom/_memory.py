"""How much memory there is."""

import functools
import os
from contextlib import suppress
from pathlib import Path

from ._errors import XromError

_UNKNOWN = 16e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def machine_memory() -> float:
    """In bytes. XROM_MEMORY, in GB, overrides what the machine or its container has."""
    if given := os.environ.get("XROM_MEMORY", "").strip():
        with suppress(ValueError):
            if float(given) > 0:
                return 1e9 * float(given)
        raise XromError(f"XROM_MEMORY must be a positive number of GB, not {given!r}.")
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text("ascii")))
    return float(min(limits)) if limits else _windows_memory()


def _windows_memory() -> float:
    import ctypes

    kilobytes, system = ctypes.c_ulonglong(), getattr(ctypes, "windll", None)
    if system is not None and system.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
        return 1024.0 * kilobytes.value
    return _UNKNOWN


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g}" if size < 1e11 else f"{size / 1e9:,.0f}"


def check_fits(work: str, needed: float, advice: str = "") -> None:
    if needed > machine_memory():
        raise XromError(
            f"{work} would take about {_gigabytes(needed)} GB, and this machine has {_gigabytes(machine_memory())}. "
            f"{advice or 'Use a coarser mesh.'} If there is more memory than that, set XROM_MEMORY to it, in GB."
        )
