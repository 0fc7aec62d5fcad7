"""How large a step of the cubature equations is, beside the flow. This is worked out on the host."""

from typing import NamedTuple

import numpy as np

from ..._case.case import Case
from ..._case.unknowns import PRESSURE
from ..._records.cubature import Magnitudes
from ..._types import Array

_TINY = float(np.finfo(np.float32).tiny)


class StepSizes(NamedTuple):
    """How large the steps of a batch are."""

    relative: Array  # (B,): the largest of any field, over that field's own size
    overall: Array  # (B,): the same, but with the flow's fields over their size together
    is_rounding: Array  # (B,): whether a step may be no more than that
    field_sizes: Array  # (B, fields): what each field's step is relative to


class StepScales:
    """What one model's steps are measured by."""

    def __init__(self, case: Case, magnitudes: Magnitudes) -> None:
        layout = case.layout
        self._layout = layout
        self._has_scalars = bool(case.scalars)
        self._units = layout.table(dict.fromkeys(layout.names, 1.0) | {PRESSURE: magnitudes.stress})
        self._least = layout.table(dict.fromkeys(layout.names, 0.0) | magnitudes.least(case)) / self._units
        self._is_of_the_flow = np.array([name not in case.transported for name in layout.names])

    def sizes(self, fields: Array, changes: Array, epsilon: float, rounding: float) -> StepSizes:
        """Return how large some `changes` are, from their norms and the `fields`' own sizes: (B, fields) each."""
        fields = fields / self._units
        changes = changes / self._units
        of_the_flow = fields
        if self._has_scalars:
            fields = self._layout.shared(fields) + self._least
            of_the_flow = fields[:, self._is_of_the_flow]
        together = of_the_flow.sum(axis=1) + _TINY
        # In a fluid at rest the speed is only the rounding of the pressure. And the pressure may vanish in a flow.
        sizes = fields + (epsilon * together[:, None] * self._is_of_the_flow + _TINY)
        self._layout.column(sizes, PRESSURE)[...] = together
        overall = (changes / np.where(self._is_of_the_flow, together[:, None], sizes)).max(axis=1)
        return StepSizes((changes / sizes).max(axis=1), overall, overall <= rounding, sizes * self._units)
