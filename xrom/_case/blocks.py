"""The *blocks* of a case's unknowns: those of the flow, with any swirl, and then each transported field by itself.

Each block has its own units and its own size. So whatever is fitted to a residual is fitted block by block, and a field
that nothing drives stays exactly at its level.
"""

import numpy as np

from .._expressions.formulas import uses
from .._types import Array
from .case import Case
from .unknowns import VELOCITY, Layout


def blocks_of(case: Case) -> list[tuple[str, ...]]:
    """Return the names of each block's unknowns, in the order of the case's layout."""
    flow = tuple(name for name in case.layout.names if name not in case.transported)
    return [flow, *((name,) for name in case.transported)]


def block_spans(case: Case, layout: Layout) -> list[slice]:
    """Return where each block lies in a `layout` that has a part for each unknown, in the case's own order."""
    ends = np.cumsum([sum(layout.sizes[name] for name in block) for block in blocks_of(case)]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def block_of_each_unknown(case: Case) -> list[int]:
    """Return the number of each unknown's block."""
    return [number for number, block in enumerate(blocks_of(case)) for _ in block]


def turns_of_entries(case: Case, layout: Layout) -> Array:
    """Return when each entry of a `layout` can be solved for: 0 with the flow, or else its passive group's number."""
    groups = case.coupling.passive_groups
    turns = {name: number for number, group in enumerate(groups, start=1) for name in group}
    return layout.repeated(layout.table({name: turns.get(name, 0) for name in layout.names}))


def leading_fields(case: Case) -> Array:
    """Return, for each output, the column of the unknown whose error its own goes with most."""
    columns = []
    for output in case.outputs.values():
        used = [name for name in case.transported if output.integrand and uses(output.integrand, case.parameters, name)]
        columns.append(case.layout.names.index(output.scalar or [*used, VELOCITY][0]))
    return np.array(columns, dtype=int)
