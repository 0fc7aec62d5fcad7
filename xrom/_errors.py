"""The errors and warnings that users see, and the checks of simple arguments that raise them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class XromError(Exception):
    """An error that the user can put right. Its message names the cause and the remedy."""


class NoSpaceError(XromError):
    """A disk is full, or a file has reached its quota."""


class XromWarning(UserWarning):
    """A warning that a result needs the user's attention, as when samples did not converge."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, XromWarning, stacklevel=level)


def brief(value: object, width: int = 60) -> str:
    """Return a repr that is short enough for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(names: Iterable[str], most: int = 20) -> str:
    """Return some `names` with commas between them. Those beyond the `most` are only counted."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more if names else "(none)"


def counted(count: int, noun: str) -> str:
    """Return a count with its `noun`, in the plural unless it is one."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, name: object, known: Iterable[str]) -> XromError:
    """Return the error for a misspelt name, which lists the names that there are."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return XromError(f"Unknown {what} {brief(name)}.{hint} Choose from: {listing(known)}.")


def check_choice(what: str, value: object, known: Iterable[str]) -> None:
    """Refuse a `value` that is not among those `known`. `what` says what kind of thing it is."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise unknown(what, value, known)


def is_number(value: object) -> bool:
    """Return whether `value` is a finite real number that a float can hold. Booleans are not."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def check_integer(what: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return a `value` that is a whole number from the `least` to the `most`, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise XromError(f"{what} must be a whole number {span}, not {brief(value)}.")
    return int(value)


def check_positive(what: str, value: Any, below: float = math.inf) -> float:
    """Return a `value` that is a positive number `below` a limit, or refuse it."""
    if not is_number(value) or not 0 < value < below:
        bound = "" if below == math.inf else f" below {below:g}"
        raise XromError(f"{what} must be a positive number{bound}, not {brief(value)}.")
    return float(value)


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put the key that is being read in front of any message."""
    try:
        yield
    except XromError as error:
        raise type(error)(f"{key}: {error}") from None


def check_table(name: str, value: Any) -> dict[str, Any]:
    """Return a `value` that is a table of names and values, or refuse it."""
    if not isinstance(value, Mapping):
        raise XromError(f"{name} must be a table of names and values, not {brief(value)}.")
    return {str(key): item for key, item in value.items()}
