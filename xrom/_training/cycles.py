"""The training loop, for every kind of model: collect snapshots, build a model, validate it, and refine it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from .._errors import counted
from .._records.trained import Record
from .._types import Array
from .checkpoint import Accepted
from .clock import PATCHES
from .report import training_report
from .run import TrainingRun
from .stages import QUICKENING, REDUCING, SNAPSHOTS, VALIDATING
from .validation import Examined, validate
from .verdict import Validation

Examine = Callable[[Array], Examined]
"""Solves a model at some samples (B, m), and estimates its errors there on the mesh."""


class Built(NamedTuple):
    """A model as training left it."""

    trained: Record
    validation: Validation
    stop: str | None  # why training stopped short, as a key of `STOPS`


class Trainer(ABC):
    """The steps of the loop for one kind of model. It keeps the model that it built last."""

    run: TrainingRun

    def set_up(self) -> None:  # noqa: B027 (a kind may have nothing to do)
        """Do what is needed once, before the first snapshot."""

    @abstractmethod
    def collect(self) -> str | None:
        """Take snapshots until they are enough. Return why that stopped early, as a key of `STOPS`, if it did."""

    @abstractmethod
    def build(self) -> Examine:
        """Build a model from the snapshots, with its survey of stability, and return what examines it."""

    @abstractmethod
    def fresh_samples(self) -> Array:
        """Return the samples (B, m) on which to validate that model."""

    @abstractmethod
    def is_satisfied(self, validation: Validation) -> bool:
        """Return whether another cycle is not wanted, given how the model did."""

    @abstractmethod
    def is_last_cycle(self) -> bool:
        """Return whether the limit on the number of cycles has been reached."""

    @abstractmethod
    def refine(self, validation: Validation) -> None:
        """Queue the samples that did worst as snapshots, and tighten the tolerances of the next cycle."""

    @abstractmethod
    def finish(self, report: dict[str, Any]) -> Record:
        """Return the model with its estimate that needs no mesh, and with its own sizes added to the `report`."""

    def quickened(self, trained: Record) -> Record:
        """Return a finished model with whatever else makes its answers quick. It may come from a checkpoint."""
        return trained


def why_not_enough(validation: Validation, tol: float) -> str:
    """Return the reason for another cycle, in a few words."""
    missed = int((~(validation.worst <= tol)).sum())
    if not missed:
        return "the errors were too near the tolerance"
    return f"{missed} of {counted(len(validation.worst), 'sample')} missed the tolerance"


def _finished(trainer: Trainer, distribution: str) -> Built:
    """Return the model of the first cycle that satisfies the trainer, or of the last that there is a budget for."""
    run = trainer.run
    trainer.set_up()
    run.clock.end_set_up()
    while True:
        run.report.begin(SNAPSHOTS)
        stop = trainer.collect()
        run.report.begin(REDUCING)
        examine = trainer.build()
        run.report.begin(VALIDATING)
        validation = validate(run, trainer.fresh_samples(), examine)
        if not validation.whole:
            stop = stop or "time"
        if stop or trainer.is_satisfied(validation):
            break

        obstacle = run.exhausted() or ("cycles" if trainer.is_last_cycle() else None)
        if obstacle:
            # Another cycle may have been wanted only for a margin beyond the tolerance.
            stop = None if validation.passed(run.tolerance) else obstacle
            break
        run.report.repeat_because(why_not_enough(validation, run.tolerance))
        trainer.refine(validation)

    run.report.begin(QUICKENING)
    report = training_report(run, validation, stop, distribution)
    return Built(trainer.finish(report), validation, stop)


def _keep(run: TrainingRun, built: Built, *, is_quick: bool) -> None:
    """Put a model in the checkpoint, unless a larger budget would give a better one."""
    if built.stop is None and run.clock.left(PATCHES) > 0:
        run.update(accepted=Accepted(built.trained, built.validation, is_quick))
        run.save()


def train_in_cycles(trainer: Trainer, distribution: str) -> Built:
    """Train until the model passes validation, or a budget runs out. `distribution` names that of the samples."""
    run = trainer.run
    accepted = run.state.accepted
    if accepted is None:
        built = _finished(trainer, distribution)
        _keep(run, built, is_quick=False)
    else:
        built = Built(accepted.trained, accepted.validation, stop=None)
        run.report.begin(QUICKENING)
    if accepted is None or not accepted.is_quick:
        quick = trainer.quickened(built.trained)
        if quick is not built.trained:
            built = built._replace(trained=quick)
            _keep(run, built, is_quick=True)
    return built
