"""The one message with which training may end."""

from typing import Any

from .._errors import listing, warn
from .._expressions.parameters import Parameters
from .._records.trained import Record, describe_stability, describe_validation
from .options import Options

_LOOSEN = "Try a looser tolerance, or narrower ranges."
_VERY_WIDE = 3  # decades. At the default tolerance, such an output's smallest value may have no correct digit.
_FAR_ABOVE = 5  # times the tolerance
_SLOW = "Use the full model, fewer parameters or a looser tolerance."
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
    """Return, in words, why a training stopped short."""
    return STOPS[stop][0].format(snapshots=options.max_snapshots, gigabytes=options.memory_bytes / 1e9)


def _on_accuracy(report: dict[str, Any], stop: str | None, options: Options, parameters: Parameters) -> list[str]:
    """Return the sentences of advice on a model that misses its tolerance, or was stopped short."""
    validation = report["validation"]
    figures = describe_validation(validation)
    if not validation["accurate"] and (stop or options.preset != "paper"):
        stop = stop or "trials"
        return [
            f"The model misses its tolerance of {validation['tol']:g}: {describe_stop(stop, options)}.",
            f"Its {figures}.",
            f"The {validation['worst_quantity']} is hardest, and the worst sample is "
            f"{parameters.describe(validation['worst_parameters'])}.",
            STOPS[stop][1],
        ]
    if validation["cut_short"]:
        return [
            f"Validation was cut short, as the time budget was reached, so the tolerance of {validation['tol']:g} is "
            "not confirmed.",
            f"The model's {figures}.",
            "Run `xrom verify`, or train it further, with more time.",
        ]
    if stop:
        return [f"Training stopped early: {describe_stop(stop, options)}.", f"The model's {figures}."]
    return []


def _on_the_flow(report: dict[str, Any], parameters: Parameters) -> list[str]:
    """Return the sentences of advice on full solves that failed, and on flows that are unstable."""
    failures = report["failed_solves"]
    stability = report["stability"]
    sentences = []
    if failures:
        others = f", as did {len(failures) - 1} more" if len(failures) > 1 else ""
        sentences.append(f"The full solve at {parameters.describe(failures[0])} failed{others}.")
    if stability and stability["unstable_share"]:
        sentences.append(
            f"The steady flow is {describe_stability(stability)}. "
            "Answers there have the status `unstable`, unless you allow them."
        )
    return sentences


def _on_small_values(report: dict[str, Any]) -> list[str]:
    """Return the sentences of advice on outputs whose small values are poor."""
    wide = {
        name: span for name, span in report["wide_outputs"].items() if span["poor"] and span["decades"] >= _VERY_WIDE
    }
    if not wide:
        return []
    name = max(wide, key=lambda name: wide[name]["decades"])
    others = f" The same goes for {listing(other for other in wide if other != name)}." if len(wide) > 1 else ""
    argument = name if wide[name]["sign"] > 0 else f"-{name}"
    return [
        f"The output {name} spans {wide[name]['decades']:.0f} decades. Its tolerance is relative to its largest value, "
        f'so its small values are less accurate. An output of its logarithm, "log({argument})", mends that.{others}'
    ]


def _on_speed(report: dict[str, Any], stop: str | None) -> list[str]:
    if report["speedup"] is None or report["speedup"] >= 1:
        return []
    remedy = "Train it further, with more time." if stop == "time" else _SLOW
    return [f"This model is no faster than the full solver (speed-up {report['speedup']:.2g}). {remedy}"]


def _on_the_mesh(trained: Record) -> list[str]:
    """Return the sentences of advice on a mesh whose error is far above the tolerance, or whose survey met trouble."""
    sentences = list(trained.mesh_survey.remarks)
    tol = trained.report["validation"]["tol"]
    largest = (trained.report.get("mesh_error") or {}).get("largest", {})
    too_large = {name: error for name, error in largest.items() if error is not None and error > _FAR_ABOVE * tol}
    if too_large:
        worst = max(too_large, key=lambda name: too_large[name])
        others = [name for name in too_large if name != worst]
        likewise = f", as is that of {listing(others)}" if others else ""
        sentences.append(
            f"The mesh error of {worst} is up to {too_large[worst]:.2%} of its largest value. That is far above the "
            f"tolerance of {tol:g}{likewise}. The model is only as true as its mesh: to mend that, train from the case "
            f"with --mesh-tol {tol:g} (mesh_tol={tol:g}), or run `xrom refine`."
        )
    return ["About the mesh:", *sentences] if sentences else []


def advise(trained: Record, stop: str | None, options: Options) -> None:
    """Warn once, of all that the user should know about a finished model."""
    report = trained.report
    parameters = trained.case.parameters
    sentences = [
        *_on_accuracy(report, stop, options, parameters),
        *_on_the_flow(report, parameters),
        *_on_small_values(report),
        *_on_speed(report, stop),
        *_on_the_mesh(trained),
    ]
    if sentences:
        warn(" ".join(sentences))


def advise_on_the_mesh(trained: Record) -> None:
    """Warn of what the survey of the mesh's error found, in a model that is otherwise unchanged."""
    if sentences := _on_the_mesh(trained):
        warn(" ".join(sentences))


def explain_no_gain(stop: str | None, options: Options) -> None:
    """Warn that training further gave back the model that it began with."""
    why = ""
    remedy = "Try a tighter tolerance, with the default options."
    if stop:
        why = f": {describe_stop(stop, options)}"
        remedy = STOPS[stop][1]
    warn(f"Training further gave no better model{why}. The model is unchanged. {remedy}")
