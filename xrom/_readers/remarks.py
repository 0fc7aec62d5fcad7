"""Rows of a table that are no samples: units under the header, and totals under the data."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from .numbers import DecimalMark

_PREFIX = "[pnuμmcdhkMG]?"
_SYMBOL = "m|s|g|Pa|N|W|J|K|Hz|l|L|bar|rad|mol|P|St|V|A"
_WORD = (
    "°[CF]?|deg(?:rees?| ?[CF])?|radians?|rpm|%|min|h|hr|sec|in(?:ch)?|ft|lb[fm]?|psi[ag]?|atm|mmHg|mmH2O|Torr|gpm|cfm"
    "|lpm|sccm|slm|gal|cc|dyn|C|F|ppm|met(?:er|re)s?|seconds?|microns?|Pas|mPas"
)
_FACTOR = rf"(?:(?:{_WORD}|{_PREFIX}(?:{_SYMBOL}))(?:(?:\^|\*\*)?[-\N{{MINUS SIGN}}]?\d)?|1)"
_BARE_UNIT = re.compile(rf"{_FACTOR}(?:\s*[/*.·⋅ -]\s*\(?{_FACTOR}\)?){{0,5}}")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_NO_UNIT = re.compile(r"[\[(]?\s*(?:[-\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}:]*|1|dimensionless|unitless)\s*[\])]?")
_TOTAL = re.compile(
    r"(?:grand |sub-? ?)?totals?|sums?|summe|gesamt|somme|totale|totaal|suma|Σ|合計|合计|итого", re.IGNORECASE
)
_AVERAGE = re.compile(r"average|avg\.?|mean|mittelwert|moyenne", re.IGNORECASE)
_AGREEMENT = 5e-3  # A spreadsheet may save a total with fewer digits than it has.


def is_bracketed_unit(cell: str) -> bool:
    """Return whether a cell is a unit in brackets, such as [m/s]."""
    return _BRACKETED.fullmatch(cell) is not None and not DecimalMark.resembles(cell[1:-1])


def names_no_unit(cell: str) -> bool:
    """Return whether a cell in a row of units says that its column has none, as a blank or a dash does."""
    return _NO_UNIT.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    """Return whether a cell is a unit, such as m2/s or [Pa s]."""
    plain = unicodedata.normalize("NFKC", cell)
    if names_no_unit(cell) or len(cell) >= 40:
        return False
    return is_bracketed_unit(cell) or bool(_BARE_UNIT.fullmatch(plain))


def is_units_row(cells: Sequence[str], places: Sequence[int]) -> bool:
    """Return whether the row under a header holds units. `places` are the parameters' columns."""
    own = [cells[place] for place in places]
    if not all(is_unit(cell) or names_no_unit(cell) for cell in own):
        return False
    if any(map(is_unit, own)):
        return True
    # Dashes beside a run's name or number are a sample whose values are missing.
    others = [cell for place, cell in enumerate(cells) if place not in places]
    all_units = all(is_unit(cell) or names_no_unit(cell) or cell.casefold() in ("unit", "units") for cell in others)
    return all_units and not any(map(DecimalMark.resembles, cells))


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def summary_label(cells: Sequence[str]) -> str | None:
    """Return "total" or "average" if a row's first cell of text labels it so, and otherwise None."""
    label = next((cell for cell in cells if cell[:1].isalpha()), "").rstrip(": ")
    return "total" if _TOTAL.fullmatch(label) else "average" if _AVERAGE.fullmatch(label) else None


def summarises(cells: Sequence[str], above: Iterable[Sequence[str]], places: Sequence[int], *, mean: bool) -> bool:
    """Return whether a row's numbers are the sums, or the means, of two or more rows `above` it."""
    totals = np.zeros(len(places))
    count = 0
    for row in above:
        totals += np.nan_to_num([_number(row[place]) for place in places])
        count += 1
    own = np.array([_number(cells[place]) for place in places])
    given = np.isfinite(own)
    expected = totals / max(count, 1) if mean else totals
    return count >= 2 and given.any() and np.allclose(own[given], expected[given], rtol=_AGREEMENT, atol=0)
