"""How much memory there is."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._errors import XromError

_UNKNOWN = 16e9
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Where Linux keeps the memory limits of this process's control group, and of each group above it.

    Slurm, systemd and containers all limit a job so. A container may see its own group as the root.
    """
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError, ValueError):
        lines += _OWN_GROUPS.read_text("utf-8").splitlines()
    for line in lines:
        controllers, _, place = line.partition(":")[2].partition(":")
        group = Path(place.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield _GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


@functools.cache
def machine_memory() -> float:
    """In bytes. XROM_MEMORY, in GB, overrides what the machine or this process's control group allows."""
    if given := os.environ.get("XROM_MEMORY", "").strip():
        with suppress(ValueError):
            if float(given) > 0:
                return 1e9 * float(given)
        raise XromError(f"XROM_MEMORY must be a positive number of GB, not {given!r}.")
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with suppress(ValueError, OSError):  # A group with no limit has "max", or no file.
            limits.append(int(file.read_text("ascii")))
    return float(min(limits)) if limits else _windows_memory()


def _windows_memory() -> float:
    import ctypes

    kilobytes = ctypes.c_ulonglong()
    system = getattr(ctypes, "windll", None)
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
