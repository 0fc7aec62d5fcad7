"""How many cells a mesh may have: in any case, and for the memory of its full solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._errors import XromError
from .._runtime.memory import check_fits, memory_at_hand
from .cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellType

MAX_CELLS = 2_000_000
ORDINARY_CELLS = 512**2  # So many are built even if they cannot be solved, as they may only be looked at.
_QUICKLY_BUILT = 20_000  # cells
# The iterative solver's bytes for each cell, as bench/large.py measures them
_FOR_EACH_CELL = {TRIANGLE: 9e3, QUADRILATERAL: 12e3, TETRAHEDRON: 25e3, HEXAHEDRON: 58e3}
_FOR_EACH_SCALAR = 0.5  # of the flow's,
_FOR_ANY_SCALARS = 0.3  # and so much more once,
_IN_TETRAHEDRA = 2.5  # or so much in tetrahedra, which then have far more quadrature points

_is_for_solving = ContextVar("is_for_solving", default=False)


def iterative_bytes(kind: CellType, cells: int, scalars: int = 0) -> float:
    """Return about the most memory that an iterative solve takes, with so many `scalars` beside the flow."""
    once = _IN_TETRAHEDRA if kind is TETRAHEDRON else _FOR_ANY_SCALARS
    return _FOR_EACH_CELL[kind] * cells * (1 + once * bool(scalars) + _FOR_EACH_SCALAR * scalars)


def check_solve_fits(kind: CellType, cells: int, solver: str, needed: float, other_way: str = "") -> None:
    """Refuse a full solve that needs too many bytes, and say how many cells would fit, or any `other_way`."""
    # In 3-D the direct solver's fill grows as the 4/3 power of the cells. Otherwise memory grows about as they do.
    power = 0.8 if solver == "direct" and kind.dimension == 3 else 1
    fitting = 0.9 * cells * min(1, memory_at_hand() / needed) ** power
    advice = (
        f"About {float(f'{fitting:.2g}'):,.0f} of them would fit: coarsen the mesh, or cut it at a plane of symmetry."
    )
    check_fits(f"A full solve on these {cells:,} {kind.plural}, by the {solver} solver,", needed, advice + other_way)


def check_iterative_fits(kind: CellType, cells: int, scalars: int = 0) -> None:
    """Refuse an iterative solve that would not fit."""
    check_solve_fits(kind, cells, "iterative", iterative_bytes(kind, cells, scalars))


@contextmanager
def for_solving() -> Iterator[None]:
    """Within the block, refuse a large mesh that cannot be solved before any time is spent on building it."""
    token = _is_for_solving.set(True)
    try:
        yield
    finally:
        _is_for_solving.reset(token)


def check_count(cells: int) -> None:
    """Refuse a mesh with more `cells` than the limit."""
    if cells > MAX_CELLS:
        raise XromError(f"The mesh has {cells:,} cells; the limit is {MAX_CELLS:,}. Use a coarser one.")


def check_size(kind: CellType, cells: int) -> None:
    """Refuse to build a mesh with too many `cells` for the limit, or for the memory."""
    check_count(cells)
    if cells > (_QUICKLY_BUILT if _is_for_solving.get() else ORDINARY_CELLS):
        check_iterative_fits(kind, cells)
