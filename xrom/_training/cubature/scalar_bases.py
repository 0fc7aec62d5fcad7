"""The lifts of the scalars' given values, and the modes of what is left."""

import numpy as np

from ..._full_model.nonaffine import NonAffineModel
from ..._records.cubature import Expansions
from ..._types import Array

_LEAST_SINK = 1e-6  # beside diffusion across the domain. It holds a part of the domain that has no given value.


def _smooth_extension(model: NonAffineModel, name: str, given: Array) -> Array:
    """Return the harmonic fields (rows, nodes) that have each row of `given` at one scalar's given nodes."""
    space = model.space
    transport = model.transport
    lifts = np.zeros((len(given), space.n_nodes))
    if not len(given):
        return lifts
    lifts[:, transport.given.nodes_of[name]] = given
    exists = np.isin(np.arange(space.n_cells), model.case.scalars[name].cells)
    local = (space.cell_laplacian() + _LEAST_SINK / space.width**2 * space.cell_mass) * exists[:, None, None]
    loads = space.assemble(local) @ lifts.T
    if model.is_iterative:
        from ..._fem.elliptic import scalar_solutions  # It loads the compiler.

        return lifts - scalar_solutions(space, transport.free_spaces[name], transport.levels(name), local, loads.T)
    pattern = transport.pattern((name,))
    return lifts - pattern.solve(pattern.factorize(local[:, None, :, None], symmetric=True), loads).T


def scalar_lifts(model: NonAffineModel, expansions: Expansions) -> dict[str, Array]:
    """Return the lifts (lifts, nodes) of each scalar's given values, by name."""
    return {name: _smooth_extension(model, name, given) for name, given in expansions.scalars.items()}


def with_some_mode(model: NonAffineModel, name: str, candidates: Array) -> Array:
    """Return the free parts of one scalar's `candidates`. If they all vanish, there is one arbitrary field."""
    free = model.transport.free_spaces[name].project
    rows = free(candidates)
    return rows if rows.any() else free(np.ones((1, model.space.n_nodes)))
