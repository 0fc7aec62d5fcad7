"""Each cell's share of each output's error: the dual-weighted residual of Becker and Rannacher (2001).

The residual is that of the coarse flow on the finer mesh. Its weight is what the finer mesh adds to the output's
adjoint, which one sweep of a smoother finds well enough.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from .._case.outputs import REACTION_KINDS, SCALAR_FLOW
from .._case.results import reported_gradients_by_raw
from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.data import Data
from .._fem.transport_data import TransportData
from .._full_model.model import FullModel
from .._full_model.passive import PassiveSolver
from .._mesh.mesh import cell_type
from .._outputs.measures import measure
from .._types import Array
from .comparison import Comparison


def indicators(comparison: Comparison) -> Array:
    """Return the size of each coarse cell's share of each output's error, by axis: (outputs, cells, dimension)."""
    transfer = comparison.transfer
    data = transfer.fine
    layout = data.layout
    space = data.equations.space
    dual_residuals = _dual_residuals(comparison)
    free_rows = dual_residuals.copy()
    layout.velocity(free_rows)[...] = data.equations.free_space.project(layout.velocity(dual_residuals))
    smoother = comparison.transfer.finer.smoother(data, comparison.start, adjoint=True)
    weights = np.array([smoother.solve(row) for row in free_rows])
    if isinstance(data, TransportData):  # A scalar's own matrix is cheap to factorise.
        solver = PassiveSolver(data.couplings(comparison.start))
        weights += sum(solver.solve_group((name,), dual_residuals, adjoint=True) for name in data.solved)
    nodal = _nodal_unknowns(data)
    for name in nodal:
        layout.part(weights, name)[...] = transfer.finer.surplus(layout.part(weights, name))

    # The second part is what the coarse mesh misses of the given values.
    shares = -weights * data.residual(comparison.start)
    of_given = dual_residuals * (comparison.start - comparison.interpolated)
    of_nodal = np.hstack([layout.part(shares, name) + layout.part(of_given, name) for name in nodal])
    at_nodes = of_nodal.reshape(len(shares), -1, space.n_nodes).sum(axis=1)
    in_children = at_nodes @ space.cell_average
    in_children += layout.pressure(shares).reshape(len(shares), space.n_cells, -1).sum(axis=2)
    in_parents = abs(_by_parent(comparison, in_children))
    return in_parents[..., None] * _by_axis(comparison, weights)


def _nodal_unknowns(data: Data) -> list[str]:
    return [name for name, unknown in data.layout.unknowns.items() if unknown.nodal]


def _by_parent(comparison: Comparison, in_children: Array) -> Array:
    """Return the sums (rows, coarse cells) of some values (rows, children)."""
    parents = comparison.transfer.finer.subdivision.parents
    return np.array([np.bincount(parents, row) for row in in_children])


def _by_axis(comparison: Comparison, weights: Array) -> Array:
    """Return the part of a cell's error that each of its axes is to blame for: (outputs, cells, dimension).

    That is an axis along which both the flow and the adjoint gain from the finer mesh. A simplex has no axes.
    """
    transfer = comparison.transfer
    space = transfer.fine.equations.space
    if cell_type(space.mesh).simplex:
        return np.full(space.dimension, 1 / space.dimension)
    layout = transfer.fine.layout
    gains = np.zeros((len(weights), space.n_nodes))
    for name in _nodal_unknowns(transfer.fine):
        change = layout.part(comparison.fine_state - comparison.interpolated, name)
        of_flow = norm(transfer.finer.surplus(change).reshape(-1, space.n_nodes), axis=0)
        gains += of_flow * norm(layout.part(weights, name).reshape(len(weights), -1, space.n_nodes), axis=1)
    is_new = transfer.finer.subdivision.new_along()
    is_new_along_one = is_new & (is_new.sum(axis=2, keepdims=True) == 1)
    in_children = np.einsum("ocn,cnd->doc", gains[:, space.mesh.cells], is_new_along_one)
    blame = np.stack([_by_parent(comparison, part) for part in in_children], axis=-1) + np.finfo(float).tiny
    return blame / blame.sum(axis=-1, keepdims=True)


def _dual_residuals(comparison: Comparison) -> Array:
    """Return the residuals (outputs, size) of the coarse adjoints on the finer mesh, with the fixed rows too."""
    transfer = comparison.transfer
    finer = transfer.finer
    point = transfer.point
    equations = transfer.fine.equations
    layout = equations.layout

    coarse_slopes = _output_slopes(finer.coarse, point, transfer.coarse, comparison.state)
    adjoints = transfer.coarse_factor(comparison.state).solve(coarse_slopes, adjoint=True)
    adjoints = transfer.interpolated(transfer.coarse.equations.normalized(adjoints))

    # A force's adjoint is smooth only together with the velocity that it is tested with, which differs by mesh.
    adjoints += transfer.interpolated(_tests(finer.coarse, point, transfer.coarse)) - _tests(
        finer.fine, point, transfer.fine
    )
    velocities = layout.velocity(adjoints)
    velocities[...] = equations.free_space.project(velocities)

    linearization = transfer.fine.linearization(comparison.start)
    momentum = equations.transposed(linearization, velocities)
    momentum += layout.pressure(adjoints) @ equations.divergence
    images = layout.joined({VELOCITY: momentum, PRESSURE: velocities @ equations.gradient})
    if (couplings := linearization.couplings) is not None:
        couplings.sample.transport.keep_free_parts(adjoints)
        nodal = _nodal_unknowns(transfer.fine)
        images += couplings.applied(adjoints, into=nodal, of=nodal, transposed=True)
    of_raw_outputs = _output_slopes(finer.fine, point, transfer.fine, comparison.start) - images
    return reported_gradients_by_raw(finer.coarse.case, point, comparison.raw_outputs[0]) @ of_raw_outputs


def _output_slopes(model: FullModel, point: Array, data: Data, state: Array) -> Array:
    """Return the raw outputs' derivatives (outputs, size), allowing for an enclosed flow's zero mean pressure."""
    slopes = model.output_slopes(point, data, state)
    equations = data.equations
    if model.case.enclosed:
        by_pressure = data.layout.pressure(slopes)
        by_level = by_pressure[:, :: model.case.pressure_width].sum(axis=1, keepdims=True)
        by_pressure -= by_level * equations.pressure_integrals / equations.volume
    return slopes


def _tests(model: FullModel, point: Array, data: Data) -> Array:
    """Return the state (outputs, size) against which each output takes minus the residual; zero if it takes none."""
    case = model.case
    space = data.equations.space
    tests = np.zeros((len(case.outputs), case.layout.size))
    for row, output in zip(tests, case.outputs.values(), strict=True):
        if output.kind in REACTION_KINDS:
            center = output.point + output.shifts(case.parameters, point[None])[0]
            one = measure(case, space, replace(output, point=tuple(center)))
            case.layout.velocity(row)[...] = one.tests(space, displacements=np.zeros((0, space.mesh.nodes.size)))[0]
        elif output.kind == SCALAR_FLOW:
            for integral in measure(case, model.space, output).integrals:
                case.layout.part(row, output.scalar)[...] -= 0 if integral.test is None else integral.test
    return tests
