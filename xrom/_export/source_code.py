"""An exported fit as source code, in C and in Python."""

import json
import pprint
import textwrap
from typing import Any

import numpy as np

from .._numerics.chebyshev import Series
from .._types import Array
from .fitting import Fit
from .record import Record, filled, gap_table

_WIDTH = 116
_TERMS_AT_A_TIME = 4


def literal(array: Array, brackets: str = "{}") -> str:
    """Return an array of one or two dimensions as source code. Every number keeps all its digits."""
    opening = brackets[0]
    closing = brackets[1]

    def listed(row: Any) -> str:
        return textwrap.fill(", ".join(map(repr, row)), _WIDTH, subsequent_indent="    ", break_on_hyphens=False)

    if array.ndim == 1:
        return f"{opening}\n    {listed(array.tolist())}\n{closing}"
    return "".join([f"{opening}\n", *(f"    {opening}{listed(row)}{closing},\n" for row in array.tolist()), closing])


def _as_a_tree(series: Series, degree_count: int) -> tuple[Array, Array, Array]:
    """Return each term's depth, its last factor and its coefficients, in an order that needs one product for each.

    A factor numbers a polynomial of one variable. A term follows the product of all its factors but the last, which
    is added with no coefficients if the series lacks it. Empty terms then fill the last group of the C code's loop.
    """
    rows: dict[tuple[int, ...], Array] = {}
    for degrees, coefficients in zip(series.degrees, series.coefficients, strict=True):
        factors = tuple(int(i * degree_count + degrees[i]) for i in np.flatnonzero(degrees)) or (0,)
        for length in range(1, len(factors)):
            rows.setdefault(factors[:length], np.zeros_like(coefficients))
        rows[factors] = coefficients
    padding = -len(rows) % _TERMS_AT_A_TIME
    terms = sorted(rows) + [(0,)] * padding
    depths = np.array([len(term) for term in terms])
    table = np.pad([rows[term] for term in sorted(rows)], ((0, padding), (0, 0)))
    return depths, np.array([term[-1] for term in terms]), table


def c_source(fit: Fit, record: Record) -> str:
    """Return the C file of a fit."""
    m = len(record["parameters"])
    degree_count = 1 + max(1, int(fit.series.degrees.max()))
    depths, factors, coefficients = _as_a_tree(fit.series, degree_count)
    gaps = gap_table(fit) if len(fit.gaps.radii) else np.zeros((1, m + 1))  # C has no empty arrays.
    return filled(
        "model.c",
        # With neither sign, no name can end the comment or make a trigraph.
        record=json.dumps(record, indent=2).replace("/", "\\u002f").replace("?", "\\u003f"),
        parameter_count=m,
        output_count=len(record["outputs"]),
        degree_count=degree_count,
        term_count=len(depths),
        gap_count=len(gaps),
        bounds=literal(np.array([[own["low"], own["high"]] for own in record["parameters"]])),
        depths=literal(depths),
        factors=literal(factors),
        coefficients=literal(coefficients),
        signs=literal(fit.series.signs),
        gaps=literal(gaps),
    )


def python_source(fit: Fit, record: Record) -> str:
    """Return the Python file of a fit."""
    return filled(
        "model.py.txt",
        record=pprint.pformat(record, sort_dicts=False, width=_WIDTH).encode("ascii", "backslashreplace").decode(),
        degrees=literal(fit.series.degrees, "[]"),
        coefficients=literal(fit.series.coefficients, "[]"),
        signs=literal(fit.series.signs, "[]"),
        gaps=literal(gap_table(fit), "[]"),
    )
