"""The options of training, checked and completed from the preset."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._case.case import NOT_AFFINE
from .._case.sampling import SAMPLINGS
from .._errors import XromError, check_choice, check_integer, check_positive
from .._options import TOLERANCE
from .._paper import points
from .._runtime.memory import machine_memory

MAX_TRIALS = 100_000

_PRESETS: dict[str, dict[str, Any]] = {
    "default": {"tol": TOLERANCE, "sampling": "mixed", "strategy": "adaptive", "nonlinear_snapshots": "auto"},
    "paper": {"tol": 1e-4, "sampling": "uniform", "strategy": "random", "nonlinear_snapshots": "full-ks"},
}


@dataclass(frozen=True)
class Options:
    """The options of one training, as `xrom.train` describes them."""

    preset: str
    seed: int
    tol: float
    sampling: str
    strategy: str
    nonlinear_snapshots: str
    points: str = "deim"
    n_trial: int = 2000
    n_deim: int | None = None
    n_points: int | None = None
    max_snapshots: int = 2000
    max_memory: float | None = None
    max_time: float | None = None

    @staticmethod
    def checked(preset: str, **given: Any) -> "Options":
        """Return a user's options, checked. Those that are None take the preset's value."""
        check_choice("preset", preset, _PRESETS)
        given = {name: value for name, value in given.items() if value is not None}
        for name, choices in {
            "sampling": SAMPLINGS,
            "strategy": ("adaptive", "random", "greedy"),
            "nonlinear_snapshots": ("auto", "full-ks", "full-trial", "mixed"),
            "points": points.METHODS,
        }.items():
            if name in given:
                check_choice(name.replace("_", " "), given[name], choices)
        for name in given.keys() & {"seed", "n_trial", "n_deim", "n_points", "max_snapshots"}:
            least, most = (0, 2**64) if name == "seed" else (1, MAX_TRIALS)
            given[name] = check_integer(name, given[name], least, most)
        for name in given.keys() & {"tol", "max_memory", "max_time"}:
            given[name] = check_positive(name, given[name], below=1 if name == "tol" else math.inf)
        if given.get("tol", 1) < 1e-9:
            raise XromError(f"tol = {given['tol']:g} is below what the snapshots resolve. Use at least 1e-9.")
        if "n_points" in given and given.setdefault("points", "gappy") != "gappy":
            raise XromError('DEIM and Q-DEIM take one point for each mode. Set n_deim, or use points="gappy".')
        if given.get("n_points", math.inf) < given.get("n_deim", 0):
            raise XromError(
                f"Gappy POD cannot fit n_deim = {given['n_deim']} modes to n_points = {given['n_points']} points. "
                "Give it at least as many points as modes; twice as many is usual."
            )
        options = Options(preset, **_PRESETS[preset] | given)
        if options.nonlinear_snapshots == "auto" and (options.n_deim or options.points == "gappy"):
            return replace(options, nonlinear_snapshots="mixed")
        return options

    def no_looser_than(self, report: dict[str, Any]) -> "Options":
        """Return these options for training a model further. A tolerance that its `report` says it met is kept."""
        validation = report["validation"]
        if self.preset == report["options"]["preset"] == "default" and validation["passed"]:
            return replace(self, tol=min(self.tol, validation["tol"]))
        return self

    @property
    def memory_bytes(self) -> float:
        """The budget of memory in bytes, which by default is the machine's."""
        return machine_memory() if self.max_memory is None else self.max_memory * 1e9


def refuse_paper_options(preset: str, given: dict[str, Any]) -> None:
    """Refuse the paper's options, for a case that is not affine. One that repeats the default does no harm."""
    named = {"preset": preset} | given
    harmless = {"preset": "default"} | _PRESETS["default"]
    for name, value in named.items():
        if value is not None and value != harmless.get(name):
            raise XromError(
                f"{name} = {value!r} (--{name.replace('_', '-')}) belongs to the paper's method, and cannot apply to "
                f"{NOT_AFFINE}. That is hyper-reduced by cubature. Leave the option out."
            )
