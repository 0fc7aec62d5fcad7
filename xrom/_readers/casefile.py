"""Case files, as their text and its tables."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import XromError
from .._runtime.files import read_text

MAX_BYTES = 2**20


class CaseFile(NamedTuple):
    """A case file's text, and its tables by name."""

    text: str
    sections: dict[str, Any]


def read_case_file(file: Path) -> CaseFile:
    """Read a case file as TOML. Its tables are not yet checked."""
    if file.stat().st_size > MAX_BYTES:
        raise XromError(f"It is over the limit of {MAX_BYTES:,} bytes for a case file. Is it a model or a mesh?")
    try:
        text = read_text(file)
    except ValueError as error:
        raise XromError(f"It is not a case file in TOML: {error}.") from None
    return CaseFile(text, parse_case(text))


def plain_spaces(text: str) -> str:
    """Return a case file's text without the no-break spaces that come with pasting from a web page."""
    return text.replace("\N{NO-BREAK SPACE}", " ")


def parse_case(text: str) -> dict[str, Any]:
    """Return the tables in a case file's text, by name."""
    try:
        return tomllib.loads(plain_spaces(text))
    except (ValueError, RecursionError) as error:
        raise XromError(f"It is not a case file in TOML: {error}.") from None
