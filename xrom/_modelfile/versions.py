"""Saving a model in today's format, and loading one from any."""

from collections.abc import Callable

from .._files import StrPath
from .._records.trained import Trained
from . import hdf5
from .schema import MODEL

FORMAT_VERSION = 1

MIGRATIONS: dict[int, Callable[[hdf5.Reader], None]] = {}
"""For each old version, what makes such a file read as one of the next. The file itself is never changed."""


def save_model(path: StrPath, trained: Trained) -> None:
    with hdf5.writing(path, "model", FORMAT_VERSION) as file:
        MODEL.write(file, "", trained)


def load_model(path: StrPath) -> Trained:
    with hdf5.reading(path, "model", FORMAT_VERSION) as file:
        if file.version < 1:
            raise hdf5.DamageError(f"there is no format version {file.version}")
        for version in range(file.version, FORMAT_VERSION):
            MIGRATIONS[version](file)
        trained: Trained = MODEL.read(file, "")
        MODEL.check("", trained, {})
        return trained
