"""What an optimisation asks for: objectives and constraints, as expressions of the outputs and parameters."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._case.case import Case
from .._errors import XromError, at_key, brief, unknown
from .._expressions.expression import CONSTANTS, evaluate, names_in
from .._types import Array

_RELATION = re.compile(r"(<=|>=|==|<|>|=|\N{LESS-THAN OR EQUAL TO}|\N{GREATER-THAN OR EQUAL TO})")
_AT_MOST = ("<=", "<", "\N{LESS-THAN OR EQUAL TO}")
_MOST_CONSTRAINTS = 256


class Constraint(NamedTuple):
    """One of the user's constraints."""

    text: str  # as it is shown
    margin: str  # an expression that must not be negative; or that must be zero
    equality: bool


def _constraints(text: Any) -> Iterable[tuple[Constraint, tuple[str, str]]]:
    """Yield the constraints in a text, each with its two sides. A chain such as 1 <= x <= 2 gives several."""
    parts = [part.strip() for part in _RELATION.split(text)] if isinstance(text, str) else []
    if len(parts) < 3 or not all(parts):
        raise XromError(f"Cannot read the constraint {brief(text)}. Write two sides and <=, >= or ==, as in lift >= 0.")
    for (left, right), relation in zip(pairwise(parts[::2]), parts[1::2], strict=True):
        larger, smaller = (right, left) if relation in _AT_MOST else (left, right)
        yield Constraint(f"{left} {relation} {right}", f"({larger}) - ({smaller})", relation[0] == "="), (left, right)


class Objective(NamedTuple):
    """An expression to make least, or with a sign of -1 greatest."""

    text: str
    sign: int


class Goals:
    """Objectives and constraints. Their values have a column for each objective, then for each margin."""

    def __init__(self, case: Case, objectives: list[Objective], subject_to: Any) -> None:
        self._case = case
        self.objectives = objectives
        for text, _ in objectives:
            if not isinstance(text, str):
                raise XromError(f'The objective must be an expression, such as "drag", not {brief(text)}.')
            with at_key("The objective"):
                self._check(text)
        if isinstance(subject_to, str) or not isinstance(subject_to, Iterable):
            subject_to = [] if subject_to is None else [subject_to]
        self.constraints = list[Constraint]()
        for text in subject_to:
            for constraint, sides in _constraints(text):
                with at_key(f"The constraint {brief(text)}"):
                    for side in sides:
                        self._check(side)
                self.constraints.append(constraint)
            if len(self.constraints) > _MOST_CONSTRAINTS:
                raise XromError(f"There are more constraints than the limit of {_MOST_CONSTRAINTS}.")
        self.equalities = np.array([constraint.equality for constraint in self.constraints], dtype=bool)

    def _check(self, text: str) -> None:
        parameters = self._case.parameters
        known = [*self._case.outputs, *parameters.names, *parameters.constants, *CONSTANTS]
        for name in sorted(names_in(text) - set(known)):
            raise unknown("name", name, known)

    def values(self, values: Array, outputs: Array) -> Array:
        """Return the goals' values at the parameters `values` (B, m) with these `outputs`. Both may be complex."""
        parameters = self._case.parameters
        names = parameters.constants | dict(zip(parameters.names, values.T, strict=True))
        names |= dict(zip(self._case.outputs, outputs.T, strict=True))
        signed = [*self.objectives, *((constraint.margin, 1) for constraint in self.constraints)]
        result = np.empty((len(values), len(signed)), dtype=outputs.dtype)
        for column, (text, sign) in enumerate(signed):
            result[:, column] = sign * evaluate(text, names)
        return result

    def gradients(self, point: Array, outputs: Array, slopes: Array) -> Array:
        """Return one sample's gradients (columns, m), by a complex step along its outputs' `slopes` (outputs, m)."""
        steps = 1e-30 * np.ptp(self._case.parameters.bounds, axis=1)
        return self.values(point + 1j * np.diag(steps), outputs + 1j * (slopes * steps).T).imag.T / steps

    def _spreads(self, point: Array, outputs: Array, errors: Array) -> Array:
        """Return how far each of the goals' values may be off, if one sample's `outputs` are off by these `errors`."""
        shifted = np.vstack([outputs, outputs + np.diag(errors)])
        table = self.values(np.tile(point, (len(shifted), 1)), shifted)
        return np.nan_to_num(abs(table[1:] - table[0]), posinf=0).sum(axis=0)

    def uncertainties(self, point: Array, outputs: Array, errors: Array) -> Array:
        """Return how far each constraint's margin may be off, if one sample's `outputs` are off by these `errors`."""
        return self._spreads(point, outputs, errors)[len(self.objectives) :]

    def objective_spread(self, point: Array, outputs: Array, errors: Array) -> float:
        """Return the same for the first objective. It is NaN or infinite if an error that it depends on is."""
        used = np.array([name in names_in(self.objectives[0].text) for name in self._case.outputs], dtype=bool)
        if not np.isfinite(errors[used]).all():
            return float(errors[used].sum())
        return float(self._spreads(point, outputs, np.where(used, errors, 0))[0])

    def shortfalls(self, table: Array) -> Array:
        """Return by how much each constraint is missed, from the goals' values: (..., constraints)."""
        margins = table[..., len(self.objectives) :]
        return np.where(self.equalities, abs(margins), np.maximum(-margins, 0))
