"""Checkpoints of a training in progress."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._case.case import Case
from .._errors import XromError, warn
from .._modelfile import hdf5
from .._records.arrays import Bases
from .._types import Array

_LONGEST_GAP = 30.0
_BUDGETS = ("max_snapshots", "max_memory", "max_time")


@dataclass(frozen=True, eq=False)
class State:
    """All that a checkpoint holds. It is replaced whole, so an interrupt never sees half a round."""

    case: Case
    options: dict[str, Any]
    bases: Bases
    pending: Array  # (pending, m): samples that have not passed yet
    errors: Array  # (pending,): their latest errors; NaN if untested
    passed: Array  # (passed, lifts + k): coefficients of the trials that passed, for mixed snapshots
    full_trials: Array  # (solved, free unknowns): nonlinear snapshots for Full(n_trial)
    draws: int
    failures: list[list[float]]  # the parameters of full solves that failed
    full_seconds: list[float]


class Checkpoint:
    """Writes often while that is cheap, and at the first chance after half a minute when it is not."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._due = path, 0.0

    def offer(self, state: State) -> None:
        if time.monotonic() >= self._due:
            self.write(state)

    def write(self, state: State) -> None:
        if self._path is None or not len(state.bases.parameters):
            return
        start = time.monotonic()
        try:
            hdf5.save(self._path, "checkpoint", state)
        except XromError as error:
            warn(f"Training goes on with no new checkpoint. {error}")
        self._due = time.monotonic() + min(_LONGEST_GAP, 1 + 50 * (time.monotonic() - start))

    def resume(self, fresh: State) -> State:
        """The saved state, if it belongs to the same training as `fresh`."""
        if self._path is None:
            raise XromError("Resuming needs the path of a checkpoint. Pass checkpoint=.")
        if not self._path.exists():
            warn(f"There is no checkpoint at {self._path}, so training starts from the beginning.")
            return fresh
        saved = hdf5.load(self._path, "checkpoint", State)
        if hdf5.fingerprint(saved.case) != hdf5.fingerprint(fresh.case):
            raise XromError(f"The checkpoint {self._path} is of another case. Restore the case, or delete it.")
        for name, value in fresh.options.items():
            if name not in _BUDGETS and saved.options.get(name) != value:
                raise XromError(
                    f"The checkpoint {self._path} was made with {name} = {saved.options.get(name)}, not {value}. "
                    "Resume with the same options, or delete it."
                )
        return saved
