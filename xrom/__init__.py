"""Reduced-order models of steady incompressible flow. The names in `__all__` are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from ._api.model import ReducedModel, load
    from ._api.problem import Problem, cavity, load_case
    from ._api.refining import refine
    from ._api.solution import Solution
    from ._case.loading import read_mesh
    from ._errors import XromError, XromWarning
    from ._export.export import export
    from ._mesh.mesh import Mesh
    from ._mesh.structured import box, rectangle
    from ._studies.calibration.calibrate import calibrate
    from ._studies.optimize import optimize
    from ._studies.pareto import pareto
    from ._studies.sweep import sweep
    from ._studies.uq import uq
    from ._studies.verify import verify
    from ._training.train import train

__all__ = [
    "Mesh",
    "Problem",
    "ReducedModel",
    "Solution",
    "XromError",
    "XromWarning",
    "__version__",
    "box",
    "calibrate",
    "cavity",
    "export",
    "load",
    "load_case",
    "optimize",
    "pareto",
    "read_mesh",
    "rectangle",
    "refine",
    "sweep",
    "train",
    "uq",
    "verify",
]

# Names load on first use, so that `xrom --help` does not wait for SciPy.
_HOMES = {
    "Mesh": "_mesh.mesh",
    "Problem": "_api.problem",
    "ReducedModel": "_api.model",
    "Solution": "_api.solution",
    "XromError": "_errors",
    "XromWarning": "_errors",
    "box": "_mesh.structured",
    "calibrate": "_studies.calibration.calibrate",
    "cavity": "_api.problem",
    "export": "_export.export",
    "load": "_api.model",
    "load_case": "_api.problem",
    "optimize": "_studies.optimize",
    "pareto": "_studies.pareto",
    "read_mesh": "_case.loading",
    "rectangle": "_mesh.structured",
    "refine": "_api.refining",
    "sweep": "_studies.sweep",
    "train": "_training.train",
    "uq": "_studies.uq",
    "verify": "_studies.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xrom' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
