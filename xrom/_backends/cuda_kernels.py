"""The CUDA source and the names of its instantiations."""

import functools
from pathlib import Path


@functools.cache
def source() -> str:
    package = Path(__file__).parent.parent
    installed = package / "_kernels" / "sample_mesh.cu"  # A wheel has it here; a checkout beside the package.
    return (installed if installed.exists() else package.parent / "kernels" / installed.name).read_text("utf-8")


def instantiations(precision: str, nodes: int, dimension: int) -> dict[str, str]:
    """The kernels for one element, by their job."""
    shared = f"{'double' if precision == 'float64' else 'float'}, {nodes}, {dimension}"
    return {
        "values": f"entry_values<{shared}>",
        "picard": f"entry_derivatives<{shared}, false>",
        "newton": f"entry_derivatives<{shared}, true>",
    }
