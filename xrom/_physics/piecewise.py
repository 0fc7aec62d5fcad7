"""Formulas that each hold at some of a set of points, evaluated for a batch of samples on any device."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._expressions.expression import evaluate, names_in
from .._expressions.formulas import Formula, bindings, uses
from .._expressions.parameters import Parameters
from .._expressions.slopes import slope
from .._types import AnyArray, Array
from .points import Device, Setting

Variables = Mapping[str, AnyArray]
"""What some names other than the parameters and the coordinates stand for: (samples, points) each."""


class Piecewise:
    """Formulas that each hold at some of the points. The others get zero."""

    def __init__(self, device: Device, parameters: Parameters, formulas: Sequence[Formula], owners: Array) -> None:
        """Find each formula's points. `owners` (points,) has the cell, the side or the node of each."""
        members = [np.flatnonzero(np.isin(owners, formula.where)) for formula in formulas]
        found = [(formula.texts, rows) for formula, rows in zip(formulas, members, strict=True) if len(rows)]
        self._pieces = [(texts, device.indices(rows)) for texts, rows in found]
        self._parameters = parameters
        self._xp = device.xp
        self._zero = device.upload(np.zeros((1, 1)))
        covered = np.concatenate([np.zeros(0, dtype=int), *(rows for _, rows in found)])
        self._everywhere = len(found) == 1 and len(covered) == len(owners)
        order = np.full(len(owners), len(covered))
        order[covered] = np.arange(len(covered))
        self._order = device.indices(order)

    def __bool__(self) -> bool:
        return len(self._pieces) > 0

    def uses(self, variable: str) -> bool:
        """Return whether any formula that holds at these points uses a `variable`."""
        return any(uses(text, self._parameters, variable) for texts, _ in self._pieces for text in texts)

    def _picked(self, array: AnyArray, rows: AnyArray) -> AnyArray:
        if self._everywhere or array.shape[-1] == 1:
            return array
        return self._xp.take(array, rows, axis=array.ndim - 1)

    def _assembled(
        self, find: Callable[[str, Mapping[str, Any]], Any], setting: Setting, variables: Variables, component: int
    ) -> AnyArray:
        """Return what one function makes of each piece's expression and its names, at every point."""
        xp = self._xp
        samples = max(array.shape[-2] for array in (setting.parameters, *variables.values()))
        parts = []
        for texts, rows in self._pieces:
            used = names_in(texts[component])
            picked = {name: self._picked(array, rows) for name, array in variables.items() if name in used}
            places = self._picked(setting.places, rows) if used & {"x", "y", "z"} else setting.places
            value = find(texts[component], bindings(self._parameters, setting.parameters, places, **picked))
            if isinstance(value, float):
                value = self._zero + float(value)
            parts.append(xp.broadcast_to(value, (samples, rows.shape[0])))
        if self._everywhere:
            return parts[0]
        elsewhere = xp.broadcast_to(self._zero, (samples, 1))
        return xp.take(xp.concat([*parts, elsewhere], axis=1), self._order, axis=1)

    def values(self, setting: Setting, variables: Variables, component: int = 0) -> AnyArray:
        """Return one component at every point (samples, points), from a `setting`'s parameters and places."""
        return self._assembled(evaluate, setting, variables, component)

    def slopes(self, setting: Setting, variables: Variables, variable: str, component: int = 0) -> AnyArray:
        """Return the derivatives of those values by one of the `variables`. They are 0 where there is none."""
        found = self._assembled(lambda text, names: slope(text, names, variable), setting, variables, component)
        return self._xp.where(self._xp.isfinite(found), found, self._zero)


class Coefficient:
    """One coefficient at some points. It is the sum of a `fixed` part, and of a `law` that uses some variables."""

    def __init__(
        self,
        device: Device,
        parameters: Parameters,
        formulas: Iterable[Formula],
        owners: Array,
        variables: Sequence[str],
    ) -> None:
        formulas = list(formulas)
        laws = [one for one in formulas if any(uses(text, parameters, *variables) for text in one.texts)]
        self.law = Piecewise(device, parameters, laws, owners)
        self.fixed = Piecewise(device, parameters, [one for one in formulas if one not in laws], owners)
        self.variables = tuple(name for name in variables if self.law.uses(name))

    def values(self, setting: Setting, variables: Variables) -> AnyArray:
        """Return the whole coefficient: (samples, points)."""
        if not self.law:
            return self.fixed.values(setting, {})
        found = self.law.values(setting, variables)
        return found + self.fixed.values(setting, {}) if self.fixed else found
