"""What training says while it runs: its stage, why that is being repeated, and about how long is left."""

import math
from typing import NamedTuple

from .._runtime.progress import Report
from .clock import Clock


class Stage(NamedTuple):
    """One stage of training. It usually lasts from one share of the whole time to another."""

    name: str
    begins: float
    ends: float


SETTING_UP = Stage("setting up", 0.0, 0.02)
SNAPSHOTS = Stage("snapshots", 0.02, 0.35)
REDUCING = Stage("reducing", 0.35, 0.65)
VALIDATING = Stage("validating", 0.65, 0.72)
QUICKENING = Stage("making answers quick", 0.72, 0.9)
SURVEYING = Stage("surveying the mesh's error", 0.9, 1.0)

_ENOUGH_TO_TELL = 0.08  # of the whole time
_IN_MINUTES = 100.0  # seconds
_IN_HOURS = 6000.0


def _duration(seconds: float) -> str:
    if seconds < _IN_MINUTES:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < _IN_HOURS else f"{seconds / 3600:.1f} h"


class Narrator:
    """The progress of one training. The time left is guessed from the time so far and the stages' usual shares."""

    def __init__(self, report: Report, clock: Clock) -> None:
        self._report = report
        self._clock = clock
        self._stage = SETTING_UP
        self._furthest = SETTING_UP
        self._reason = ""
        self._done = 0.0  # of the whole training. It never falls.

    def begin(self, stage: Stage) -> None:
        """Enter a stage. One that has not been reached before is no repeat."""
        self._stage = stage
        if stage.begins > self._furthest.begins:
            self._furthest = stage
            self._reason = ""
        self("", None)

    def repeat_because(self, reason: str) -> None:
        """Give the `reason` why the stages that follow are done again."""
        self._reason = reason

    def __call__(self, detail: str, done: float | None) -> None:
        """Report a `detail` of the stage, and the share of the stage that is `done` if that is known."""
        stage = self._stage
        self._done = max(self._done, stage.begins + min(done or 0.0, 1.0) * (stage.ends - stage.begins))
        text = f"{stage.name}: {detail}" if detail else stage.name
        if self._reason:
            text += f" (again, as {self._reason})"
        if self._done >= _ENOUGH_TO_TELL:
            usual = self._clock.elapsed() * (1 - self._done) / self._done
            text += f"; about {_duration(min(usual, self._clock.left(1.0)))} left"
        self._report(text, self._done)


def share_of_decades(error: float, target: float) -> float:
    """Return how far an `error` has fallen from 1 towards a `target`, from 0 to 1. Later decades take longer."""
    if not error < 1 or target >= 1:
        return 0.0
    return (math.log(max(error, target)) / math.log(target)) ** 2
