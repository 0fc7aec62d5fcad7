"""Running exported files as their users would."""

import ctypes
import runpy
import shutil
import subprocess

import numpy as np

from ..helpers import missing_tool

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def compile_c(source, *flags):
    """The library of a source, which may give no warning."""
    if not shutil.which("cc"):
        missing_tool("the exports' tests need a C compiler")
    library = source.with_suffix(".so")
    subprocess.run(["cc", *STRICT, *flags, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    return library


def in_c(source, parameters, output_count):
    """The outputs (B, outputs) of an exported .c file, and its function's results (B,)."""
    function = ctypes.CDLL(str(compile_c(source))).xrom_evaluate
    function.argtypes = [np.ctypeslib.ndpointer(float, flags="C")] * 2
    outputs = np.zeros((len(parameters), output_count))
    rows = np.array(parameters, dtype=float, order="C")
    return outputs, np.array([function(row, result) for row, result in zip(rows, outputs, strict=True)])


def in_python(source):
    """The names in an exported .py file."""
    return runpy.run_path(str(source))


def output_table(flows):
    return np.column_stack(list(flows.outputs().values()))
