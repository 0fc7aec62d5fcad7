"""The distributions of a study's inputs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from .._errors import XromError, at_key, brief, check_choice, check_table
from .._expressions.parameters import Parameters

_FORMS = "uniform, uniform(low, high), log-uniform, log-uniform(low, high), normal(mean, deviation[, low, high])"


def distributions(parameters: Parameters, inputs: Any) -> tuple[list[Any], dict[str, str]]:
    """Return SciPy's frozen distribution for each parameter, and each in words. The key `all` sets the default."""
    given = {"all": inputs or "uniform"} if not isinstance(inputs, Mapping) else check_table("inputs", inputs)
    for name in given:
        check_choice("parameter", name, (*parameters.names, "all"))
    frozen = []
    words = {}
    for name, (low, high) in zip(parameters.names, parameters.bounds, strict=True):
        with at_key(f"The input {name}"):
            distribution, words[name] = _parse(given.get(name, given.get("all", "uniform")), low, high)
        frozen.append(distribution)
    return frozen, words


def _parse(text: Any, low: float, high: float) -> tuple[Any, str]:
    """Return the distribution that a user's `text` names, for a parameter from `low` to `high`."""
    unreadable = XromError(f"Cannot read the distribution {brief(text)}. Write one of: {_FORMS}.")
    match = re.fullmatch(r"(uniform|log-?uniform|normal)(?:\((.+)\))?", "".join(str(text).lower().split()))
    try:
        numbers = [float(part) for part in match[2].split(",")] if match and match[2] else []
    except ValueError:
        raise unreadable from None
    shape = 2 if match and match[1] == "normal" else 0
    if not match or len(numbers) not in (shape, shape + 2) or not np.isfinite(numbers).all():
        raise unreadable
    a, b = numbers[shape:] or (low, high)
    if not low <= a < b <= high:
        raise XromError(f"The range [{a:g}, {b:g}] is empty or leaves the model's, [{low:g}, {high:g}]. Narrow it.")
    if match[1] == "uniform":
        return stats.uniform(a, b - a), f"uniform({a:g}, {b:g})"
    if match[1] != "normal":
        if a <= 0:
            raise XromError(f"A log-uniform range must be positive, not [{a:g}, {b:g}].")
        return stats.loguniform(a, b), f"log-uniform({a:g}, {b:g})"
    mean, deviation = numbers[:2]
    if deviation <= 0 or not a <= mean <= b:
        raise XromError(f"A normal needs a positive deviation and a mean in [{a:g}, {b:g}], not {text}.")
    normal = stats.truncnorm((a - mean) / deviation, (b - mean) / deviation, mean, deviation)
    return normal, f"normal({mean:g}, {deviation:g}, {a:g}, {b:g})"
