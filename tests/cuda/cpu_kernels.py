"""Builds CUDA source with g++ and launches its kernels on NumPy arrays, checking every argument."""

import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..helpers import missing_tool

_GUARD = 64
_OPTIONS = "-std=c++17 -O1 -shared -fPIC -fno-gnu-unique -U_FORTIFY_SOURCE"  # Fortify forbids jumps between stacks.


def require_compiler():
    if not shutil.which("g++") or sys.platform != "linux":
        missing_tool("running the CUDA kernels on the CPU needs g++ on Linux")


@functools.cache
def build(source, name):
    """The template instantiation `name`."""
    require_compiler()
    with tempfile.TemporaryDirectory() as folder:
        header = Path(__file__).with_name("cpu_threads.h")
        library = f"{folder}/kernel.so"
        command = ["g++", *_OPTIONS.split(), "-include", header, "-xc++", "-", "-o", library]
        subprocess.run(command, input=f"{source}\nEXPORT({name})", text=True, check=True)
        return Kernel(ctypes.CDLL(library))


class Kernel:
    def __init__(self, library):
        text = ctypes.create_string_buffer(1024)
        library.describe(text)
        self._launch = library.launch
        self._types = text.value.decode().split()

    def __call__(self, blocks, threads, arguments, backwards=False):
        """Raises for all that a real launch would silently get wrong."""
        given = [f"{a.dtype}*" if isinstance(a, np.ndarray) else str(np.asarray(a).dtype) for a in arguments]
        if given != self._types:
            raise TypeError(f"the kernel takes {self._types}, not {given}")
        if not (1 <= blocks < 2**31 and 1 <= threads <= 1024):
            raise ValueError(f"a launch of {blocks} blocks of {threads} threads")
        slots = np.zeros(len(arguments), dtype=np.int64)
        copies = []
        for i, argument in enumerate(arguments):
            if not isinstance(argument, np.ndarray):
                slots[i] = np.asarray(argument).view(np.int64)
                continue
            if not argument.flags.c_contiguous:
                raise ValueError(f"argument {i} is a strided view")
            # Margins make a stray read show as NaN, and a stray write show below.
            padded = np.full(argument.size + 2 * _GUARD, np.nan if argument.dtype.kind == "f" else 0, argument.dtype)
            padded[_GUARD:-_GUARD] = argument.ravel()
            slots[i] = padded[_GUARD:].ctypes.data
            copies.append((argument, padded))
        pointers = slots.ctypes.data + 8 * np.arange(len(slots))
        if self._launch(blocks, threads, int(backwards), ctypes.c_void_p(pointers.ctypes.data)):
            raise RuntimeError("only some threads of a block reached a barrier")
        for argument, padded in copies:
            if np.nan_to_num(np.concatenate([padded[:_GUARD], padded[-_GUARD:]])).any():
                raise IndexError("the kernel wrote outside an array")
            result = padded[_GUARD:-_GUARD].reshape(argument.shape)
            if result.tobytes() != argument.tobytes():  # A broadcast array may only be read.
                argument[...] = result
