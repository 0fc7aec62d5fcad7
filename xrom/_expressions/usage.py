"""Warning of parameters and constants that a case never uses."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import warn
from .expression import names_in
from .parameters import Parameters

_DENSITIES = ("rho", "density")
_OF_OUTPUTS = ("about", "max", "min", "mean", "integral", "value")  # the keys that take expressions


def mentions(value: Any, every_name: list[str]) -> set[str]:
    """Return the names that user data may depend on. A function of `**names` may depend on `every_name`."""
    if isinstance(value, str):
        return names_in(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind in "UO"):
        return {name for item in value for name in mentions(item, every_name)}
    if isinstance(value, Mapping):
        return mentions(list(value.values()), every_name)
    if callable(value):
        slots = inspect.signature(value).parameters
        return set(every_name if any(slot.kind is slot.VAR_KEYWORD for slot in slots.values()) else slots)
    return set()


def warn_of_unused(parameters: Parameters, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Warn of each parameter and constant that nothing uses, in `tables` that were read without error."""
    conditions = [entry for entry in tables["boundary"].values() if isinstance(entry, Mapping)]
    moves = [entry["move"] for entry in tables["shape"].values() if isinstance(entry, Mapping)]
    expressions = [
        *moves,
        *(entry for section in ("parameters", "viscosity", "force") for entry in tables[section].values()),
        *(value for entry in conditions for key, value in entry.items() if key != "periodic"),
        *(entry for entry in tables["outputs"].values() if isinstance(entry, str)),
        *(entry.get(key) for entry in tables["outputs"].values() if isinstance(entry, Mapping) for key in _OF_OUTPUTS),
        *(tables[section] for section in ("porous", "heat", "species")),
        tables["fluid"].get("density"),
    ]
    names = list(tables["parameters"])
    used = mentions(expressions, names)
    for name in names:
        if name not in used:
            advice = "Use it in an expression, or remove it."
            if name.lower() in _DENSITIES and "density" not in tables["fluid"]:
                advice = f'The fluid\'s density is 1, unless [fluid] says density = "{name}".'
            warn(f"Nothing uses the {'parameter' if name in parameters.names else 'constant'} {name}. {advice}")
