"""Checkpoints of a training in progress."""

import dataclasses
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._case.case import Case
from .._errors import NoSpaceError, XromError, is_number, warn
from .._full_model.scales import OutputSizes
from .._model_file import hdf5
from .._model_file.case_schema import CASE, case_sizes
from .._model_file.entries import Entry, Floats, Group, Json, Maybe, OneOf, is_a, is_list_of
from .._model_file.schema import BASES, STABILITY, basis_sizes
from .._model_file.versions import MODEL, read_record, save_record
from .._records.arrays import Bases, Stability
from .._records.trained import FORMAT_VERSION, Record
from .._runtime import spilling
from .._types import Array
from .verdict import Validation

_LONGEST_GAP = 30.0  # seconds between writes
_GAP_FOR_EACH_SECOND = 50  # that a write takes
_OF_THE_MODEL = ("n_deim", "n_points")
_MAY_CHANGE = ("max_snapshots", "max_memory", "max_time", *_OF_THE_MODEL)  # The snapshots do not depend on them.


class Accepted(NamedTuple):
    """A model that needs no further cycle."""

    trained: Record
    validation: Validation
    is_quick: bool  # whether it has all that makes its answers quick, too


@dataclass(frozen=True, eq=False)
class Progress:
    """The state of a training that both kinds of case have.

    It is replaced whole, so an interrupt never sees half a round.
    """

    case: Case
    options: dict[str, Any]
    pending: Array  # (pending, m): samples that are yet to pass, or to be solved
    output_sizes: OutputSizes  # over the flows so far
    stability: Stability
    draws: int
    failures: list[list[float]]  # the parameters of full solves that failed
    full_seconds: list[float]
    derivative_seconds: float  # that the snapshots' derivatives took beyond those
    accepted: Accepted | None

    @property
    def parameters(self) -> Array:
        """The parameters of the snapshots: (snapshots, m)."""
        raise NotImplementedError

    @property
    def output_scales(self) -> Array:
        """What the outputs' errors are relative to: (outputs,)."""
        return self.output_sizes.scales


@dataclass(frozen=True, eq=False)
class State(Progress):
    """The state of an affine case's training."""

    bases: Bases
    errors: Array  # (pending,): their latest errors; NaN if untested
    passed: Array  # (passed, lifts + k): coefficients of the trials that passed, for mixed snapshots
    full_trials: Array  # (solved, free unknowns): nonlinear snapshots for Full(n_trial)

    @property
    def parameters(self) -> Array:
        return self.bases.parameters


class Snapshots(NamedTuple):
    """Full flows, one in each row."""

    parameters: Array
    states: Array
    # (snapshots, m, size): the flows a very short step away along each parameter. They give the derivatives.
    neighbours: Array
    raw_outputs: Array
    least_speeds: Array  # as in `Data`
    stresses: Array  # as from `Scales.typical_pressure`

    @staticmethod
    def joined(parts: "list[Snapshots]", memory: float) -> "Snapshots":
        """Return several sets of snapshots as one. They go to disk if they would take much of the `memory`."""
        return Snapshots(*(spilling.joined(arrays, memory) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class SnapshotState(Progress):
    """The state of the training of a case that is not affine."""

    snapshots: Snapshots
    gaps: list[float]  # how far each round of exploring lay from the span of the snapshots before it
    cycle: int
    tightness: float  # of the bases and the points, beside the first cycle's

    @property
    def parameters(self) -> Array:
        return self.snapshots.parameters


_VALIDATION = Group(
    Validation,
    {
        "values": Floats("validated samples", "parameters"),
        "errors": Floats("validated samples", "any"),
        "outputs": Floats("validated samples", "outputs"),
        "seconds": Json(is_number),
        "checked_seconds": Json(is_number),
        "whole": Json(is_a(bool)),
    },
    sizes=lambda validation, _: {"validated samples": len(validation.values)},
)
_ACCEPTED = Group(Accepted, {"trained": MODEL, "validation": _VALIDATION, "is_quick": Json(is_a(bool))})
_PROGRESS: dict[str, Entry] = {
    "case": CASE,
    "options": Json(is_a(dict)),
    "pending": Floats("pending samples", "parameters"),
    "output_sizes": Group(OutputSizes, dict.fromkeys(OutputSizes._fields, Floats("outputs"))),
    "stability": STABILITY,
    "draws": Json(is_a(int)),
    "failures": Json(is_list_of(is_list_of(is_number))),
    "full_seconds": Json(is_list_of(is_number)),
    "derivative_seconds": Json(is_number),
    "accepted": Maybe(_ACCEPTED),
}
_AFFINE_STATE = Group(
    State,
    {
        **_PROGRESS,
        "bases": BASES,
        "errors": Floats("pending samples"),
        "passed": Floats("any", "any"),
        "full_trials": Floats("any", "any"),
    },
    sizes=lambda state, _: {**basis_sizes(state.case, state.bases), "pending samples": len(state.pending)},
)
_SNAPSHOTS = Group(
    Snapshots,
    {
        "parameters": Floats("snapshots", "parameters"),
        "states": Floats("snapshots", "numbers in a state"),
        "neighbours": Floats("snapshots", "parameters", "numbers in a state"),
        "raw_outputs": Floats("snapshots", "outputs"),
        "least_speeds": Floats("snapshots"),
        "stresses": Floats("snapshots"),
    },
    sizes=lambda snapshots, _: {"snapshots": len(snapshots.parameters)},
)
_SNAPSHOT_STATE = Group(
    SnapshotState,
    {
        **_PROGRESS,
        "snapshots": _SNAPSHOTS,
        "gaps": Json(is_list_of(is_number)),
        "cycle": Json(is_a(int)),
        "tightness": Json(is_a(float)),
    },
    sizes=lambda state, _: {**case_sizes(state.case), "pending samples": len(state.pending)},
)
_STATE = OneOf("reduction", {"interpolation": _AFFINE_STATE, "cubature": _SNAPSHOT_STATE})


def read_state(path: Path) -> Any:
    """Return the state that a checkpoint file holds."""
    with hdf5.reading(path, "checkpoint", FORMAT_VERSION) as file:
        if file.version < FORMAT_VERSION:
            raise XromError(f"The checkpoint {path} is of an earlier xrom. Finish it with that one, or delete it.")
        return read_record(file, _STATE)


def fingerprint(value: Any) -> int:
    """Return a checksum of a record's contents."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        value = [fingerprint(part) for part in value]
    return hdf5.checksum(value) if isinstance(value, np.ndarray) else zlib.crc32(repr(value).encode())


class Checkpoint:
    """The file that keeps a training's state, if there is one.

    It is written often while that is cheap, and at the first chance after half a minute when it is not.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._due = 0.0
        self._warned = False

    def exists(self) -> bool:
        """Return whether there is a file to resume from."""
        return self._path is not None and self._path.exists()

    def offer(self, state: Progress) -> None:
        """Write the state, if a write is due."""
        if time.monotonic() >= self._due:
            self.write(state)

    def write(self, state: Progress) -> None:
        """Write the state now. A full disk is an error, and any other failure a warning."""
        if self._path is None or not len(state.parameters):
            return
        start = time.monotonic()
        try:
            save_record(self._path, "checkpoint", _STATE, state)
        except NoSpaceError as error:  # The model would not fit either.
            remedy = "resume" if self._path.exists() else "train again"
            raise NoSpaceError(f"{error} Free some space, and {remedy}.") from error
        except XromError as error:
            if not self._warned:
                warn(f"Training goes on with no new checkpoint. {error}")
            self._warned = True
        end = time.monotonic()
        self._due = end + min(_LONGEST_GAP, 1 + _GAP_FOR_EACH_SECOND * (end - start))

    def resume(self, fresh: Progress) -> Any:
        """Return the saved state, or refuse it if it is not of the same training as the `fresh` one."""
        if self._path is None:
            raise XromError("Resuming needs the path of a checkpoint. Pass checkpoint=.")
        if not self._path.exists():
            warn(f"There is no checkpoint at {self._path}, so training starts from the beginning.")
            return fresh
        saved = read_state(self._path)
        if fingerprint(saved.case) != fingerprint(fresh.case):
            raise XromError(f"The checkpoint {self._path} is of another case. Restore the case, or delete it.")
        for name, value in fresh.options.items():
            if name not in _MAY_CHANGE and saved.options.get(name) != value:
                raise XromError(
                    f"The checkpoint {self._path} was made with {name} = {saved.options.get(name)}, not {value}. "
                    "Resume with the same options, or delete it."
                )
        if any(saved.options.get(name) != fresh.options[name] for name in _OF_THE_MODEL):
            return dataclasses.replace(saved, options=fresh.options, accepted=None)
        return saved
