"""The one message with which training may end."""

from typing import Any

from .._case.parameters import Parameters
from .._errors import warn
from .._records.trained import describe_stability, describe_validation
from .options import Options

_LOOSEN = "Try a looser tolerance, or narrower ranges."
STOPS = {
    "snapshots": ("the budget of {snapshots} snapshots was reached", "Train it further, with more snapshots allowed."),
    "memory": ("the memory budget of {gigabytes:.3g} GB was reached", "Allow more memory, or use a coarser mesh."),
    "time": ("the time budget was reached", "Train it further, with more time."),
    "failures": ("too many full solves failed", "Refine the mesh, or leave out the highest Reynolds numbers."),
    "idle": ("further snapshots added nothing", "The error is at the solvers' limit. " + _LOOSEN),
    "stalled": ("the error stopped falling", "The flow may change abruptly near the worst sample. " + _LOOSEN),
    "cycles": ("more training did not help", _LOOSEN),
    "trials": ("the trial samples ran out", "Train it further, with the adaptive strategy."),
}
"""Why training can stop short, and what to try."""


def describe_stop(stop: str, options: Options) -> str:
    return STOPS[stop][0].format(snapshots=options.max_snapshots, gigabytes=options.memory_bytes / 1e9)


def advise(report: dict[str, Any], stop: str | None, options: Options, parameters: Parameters) -> None:
    validation, failures, stability = report["validation"], report["failed_solves"], report["stability"]
    sentences = []
    if not validation["passed"] and (stop or options.preset != "paper"):
        stop = stop or "trials"
        sentences += [
            f"The model misses its tolerance of {validation['tol']:g}: {describe_stop(stop, options)}.",
            f"Its {describe_validation(validation)}.",
            f"The {validation['worst_quantity']} is hardest, and the worst sample is "
            f"{parameters.describe(validation['worst_parameters'])}.",
            STOPS[stop][1],
        ]
    elif stop:
        sentences += [
            f"Training stopped early: {describe_stop(stop, options)}.",
            f"The model's {describe_validation(validation)}.",
        ]
    if failures:
        others = f", as did {len(failures) - 1} more" if len(failures) > 1 else ""
        sentences.append(f"The full solve at {parameters.describe(failures[0])} failed{others}.")
    if stability and stability["unstable_share"]:
        sentences.append(
            f"The steady flow is {describe_stability(stability)}. "
            "Answers there have the status `unstable`, unless you allow them."
        )
    if not sentences and report["speedup"] is not None and report["speedup"] < 1:
        sentences.append(
            f"This model is no faster than the full solver (speed-up {report['speedup']:.2g}). "
            "Use the full model, fewer parameters or a looser tolerance."
        )
    if sentences:
        warn(" ".join(sentences))
