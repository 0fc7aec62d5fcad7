"""How much memory there is."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .._errors import XromError

_UNKNOWN = 16e9  # the bytes to assume where the system does not say
_KEPT_BY_MALLOC = 31 * 2**20  # bytes. glibc takes no notice of a larger block.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Yield the files in which Linux may keep the memory limits of this process's control groups.

    Slurm, systemd and containers all limit a job so. The limit of every group above its own holds too, and a container
    may see its own group as the root.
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
    """Return the bytes that the machine and this process's control group allow, unless XROM_MEMORY gives the GB."""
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


def _dask_share() -> float:
    """Return the bytes that a Dask worker has for each of its threads, if this is one. Otherwise there is no limit."""
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError, AttributeError):  # This is no task, or Dask is still being imported.
            worker = distributed.get_worker()
            return float((worker.memory_manager.memory_limit or math.inf) / worker.state.nthreads)
    return math.inf


def memory_at_hand() -> float:
    """Return the bytes that the work of this thread may take: the machine's, or its share of a Dask worker's."""
    return min(machine_memory(), _dask_share())


def limit_memory(size: float) -> None:
    """Have this process, and any that it starts, count on so many bytes for good. This is for worker processes."""
    os.environ["XROM_MEMORY"] = repr(size / 1e9)
    machine_memory.cache_clear()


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
    """Refuse some `work`, with `advice` on what to do, if the bytes `needed` are more than the machine has."""
    if needed > _dask_share():
        raise XromError(
            f"{work} would take about {_gigabytes(needed)} GB, and a Dask worker has {_gigabytes(_dask_share())} for "
            "each of its threads. Give each worker more memory, or fewer threads."
        )
    if needed > machine_memory():
        raise XromError(
            f"{work} would take about {_gigabytes(needed)} GB, and this machine has {_gigabytes(machine_memory())}. "
            f"{advice or 'Use a coarser mesh.'} If there is more memory than that, set XROM_MEMORY to it, in GB."
        )


@functools.cache
def keep_freed_memory() -> None:
    """Have the C library keep freed arrays of some MB at hand.

    glibc returns each to the system and faults it in again, which costs a fifth of a solve. Once a large block has been
    freed, it keeps that much (see M_MMAP_THRESHOLD in mallopt(3)).
    """
    import numpy as np

    np.empty(_KEPT_BY_MALLOC, dtype=np.uint8)
