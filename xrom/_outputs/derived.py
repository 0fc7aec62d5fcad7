"""Fields that follow from a flow, at the nodes. Where cells meet, each is their mean."""

import numpy as np
from scipy import sparse

from .._boundaries.directions import nodal_normals, side_normals
from .._fem.data import Data
from .._fem.space import Space
from .._mesh.mesh import cell_type, side_nodes
from .._numerics.tensors import inverse
from .._physics import navier_stokes, rheology
from .._physics.term import Field
from .._types import Array


def _gradients(space: Space, velocity: Array) -> Array:
    """Return the velocity's gradient in each cell, at its own nodes: (component, axis, nodes, cells)."""
    slopes = space.element.at_nodes[1]
    local = velocity.reshape(-1, space.n_nodes)[:, space.connectivity]
    places = space.mesh.nodes.T[:, space.connectivity] - space.centers.T[:, None]
    with np.errstate(all="ignore"):  # A cell may be flat at a corner.
        gradients = np.einsum("rdnc,arnc->adnc", inverse(slopes @ places[:, None]), slopes @ local[:, None])
    return np.nan_to_num(gradients, posinf=0, neginf=0)


def _mean_at_nodes(nodes: Array, values: Array, count: int) -> Array:
    return np.bincount(nodes.ravel(), values.ravel(), count) / np.bincount(nodes.ravel(), minlength=count).clip(1)


def _curl(space: Space, gradients: Array) -> Array:
    planes = [(0, 1)] if space.dimension == 2 else [(1, 2), (2, 0), (0, 1)]
    nodes = space.connectivity[:, space.is_fluid]
    in_fluid = gradients[..., space.is_fluid]
    curls = [_mean_at_nodes(nodes, in_fluid[b, a] - in_fluid[a, b], space.n_nodes) for a, b in planes]
    return curls[0] if space.dimension == 2 else np.column_stack(curls)


def vorticity(space: Space, velocity: Array) -> Array:
    """Return the vorticity at the nodes: (nodes,) in 2-D, and (nodes, 3) in 3-D."""
    return _curl(space, _gradients(space, velocity))


def nodal_pressure_matrix(space: Space) -> sparse.coo_array:
    """Return the matrix that takes a pressure to the nodes, as the mean over the cells that meet at each."""
    cells = space.fluid_cells
    nodes = space.connectivity[:, cells]
    basis = space.pressure_values(cells, space.mesh.nodes[nodes])
    width = basis.shape[-1]
    rows, columns = np.broadcast_arrays(nodes[..., None], width * cells[:, None] + np.arange(width))
    weights = basis / np.bincount(nodes.ravel())[rows]
    return sparse.coo_array((weights.ravel(), (rows.ravel(), columns.ravel())), (space.n_nodes, width * space.n_cells))


def nodal_pressure(space: Space, pressure: Array) -> Array:
    """Return a pressure at the nodes."""
    return nodal_pressure_matrix(space) @ pressure


def _walls(data: Data) -> Array:
    """Return the sides where the velocity is given, and does not cross them."""
    equations = data.equations
    space = data.equations.space
    sides = space.wetted
    middles = side_nodes(space.mesh, sides)[:, -1]
    terms = np.vstack([equations.case.boundary.dense(), data.boundary])
    given = terms.reshape(-1, space.dimension, space.n_nodes)[:, :, middles]
    across = abs(np.einsum("tds,sd->ts", given, nodal_normals(space, sides)[middles]))
    return sides[~equations.free_space.nodes[middles] & (across <= 0.1 * np.linalg.norm(given, axis=1)).all(axis=0)]


def _wall_viscosity(data: Data, gradients: Array, sides: Array) -> Array:
    """Return the viscosity at the shear rates of the sides' own nodes: (sides, nodes)."""
    assert data.law is not None
    local = np.array(cell_type(data.equations.space.mesh).sides)
    gradients = gradients[:2, :2] if data.equations.space.axisymmetric else gradients  # The law adds any swirl's.
    field = Field(gradients[0], gradients)
    rates = rheology.floored_rate(rheology.strain_product(field, field, None), np.ones(gradients.shape[-1]))
    by_node = np.array([data.law(np.broadcast_to(rate, data.viscosity.shape)).mean(axis=0) for rate in rates])
    return by_node[local[sides % len(local)], (sides // len(local))[:, None]]


def derived_fields(data: Data, point: Array, state: Array) -> dict[str, Array]:
    """Return the vorticity and the wall shear stress at the nodes, by name. The stress is zero off the walls."""
    equations = data.equations
    space = equations.space
    case = equations.case
    data = data.flow_alone(state)
    velocity = case.layout.whole_velocity(state)
    gradients = _gradients(space, velocity)
    if case.swirls:  # At a wall only the swirl's own term of the derivative around the axis counts.
        turning = np.zeros((3, 1, *gradients.shape[2:]))
        radii = space.mesh.nodes[space.connectivity, 1]
        np.divide(-velocity[-space.n_nodes :][space.connectivity], radii, out=turning[1, 0], where=radii > 0)
        gradients = np.concatenate([gradients, turning], axis=1)
    sides = _walls(data)
    local = np.array(cell_type(space.mesh).sides)
    cells = (sides // len(local))[:, None]
    nodes = side_nodes(space.mesh, sides)
    inside = case.densities(point[None]) * data.at(state).viscosity[:, cells[:, 0]]
    viscosity = np.einsum("snq,qs->sn", space.linear_fit(cells[:, 0], space.mesh.nodes[nodes]), inside)
    if data.law is not None:  # It falls too steeply towards a wall for a linear fit.
        viscosity = case.densities(point[None]) * _wall_viscosity(data, gradients, sides)
    stress = navier_stokes.viscous_flux(viscosity, gradients[:, :, local[sides % len(local)], cells], symmetric=True)
    normals = np.pad(side_normals(space, sides)[0], ((0, 0), (0, 0), (0, int(case.swirls))))
    traction = -np.einsum("adsn,snd->sna", stress, normals)
    traction -= np.vecdot(traction, normals)[..., None] * normals
    shear = np.column_stack([_mean_at_nodes(nodes, part, space.n_nodes) for part in np.moveaxis(traction, -1, 0)])
    return {"vorticity": _curl(space, gradients), "wall_shear_stress": shear}
