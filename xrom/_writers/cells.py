"""Users' text in the cells of a CSV file."""

from .._readers.numbers import PLAIN_NUMBER


def inert(cell: str) -> str:
    """Return a cell's text in a form that a spreadsheet will not run as a formula."""
    if cell.lstrip()[:1] in ("=", "+", "-", "@") and not PLAIN_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
