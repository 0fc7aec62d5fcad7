"""The mesh's error in the full model's flows."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from .._errors import XromError, warn
from .._full_model.model import FullModel, solves_that_fit
from .._runtime.threads import Item, Result, thread_map
from .._types import Array
from .comparison import Comparison, Finding
from .correction import MEMORY_GROWTH
from .finer import Finer
from .remarks import DATA_INTERPOLATED, remarks, why_not_known


class MeshErrorEstimator:
    """What compares a case's flows with those on a finer mesh. It makes that mesh when first asked, and keeps it."""

    def __init__(self, model: FullModel) -> None:
        self.model = model

    def __reduce__(self) -> tuple[type, tuple[FullModel]]:
        return MeshErrorEstimator, (self.model,)

    @cached_property
    def finer(self) -> Finer:
        """The case on the finer mesh."""
        return Finer(self.model)

    def map(self, compare: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run tasks that each use the finer mesh, on as many threads as there is memory for."""
        _ = self.finer  # made here, not by each thread
        if self.model.is_iterative:  # One at a time uses every thread, in half the memory.
            return list(map(compare, items))
        return thread_map(compare, list(items), max(1, solves_that_fit(self.model) // MEMORY_GROWTH))

    def remarks(self, findings: list[Finding]) -> list[str]:
        """Return what a user must be told beside the errors of some `findings`."""
        texts = remarks(self.model.case, self.model.space, findings)
        return texts if self.finer.has_own_data else [*texts, DATA_INTERPOLATED]

    def errors(self, values: Array, states: Array) -> Array:
        """Return the mesh's errors (B, outputs) of some flows, and warn of what they leave unsaid.

        A state that is not finite gives NaN.
        """
        case = self.model.case
        errors = np.full((len(values), len(case.outputs)), np.nan)
        solved = np.isfinite(states).all(axis=1)
        if not (solved.any() and case.outputs):
            return errors

        def compare(row: int) -> Finding:
            return Comparison(self.finer, values[row], states[row]).finding()

        try:
            findings = self.map(compare, np.flatnonzero(solved).tolist())
        except XromError as error:
            warn(why_not_known(error))
            return errors
        for text in self.remarks(findings):
            warn(text)
        errors[solved] = [finding.errors for finding in findings]
        return errors
