"""Picard's iteration with a general sparse LU of the whole saddle system, as in the paper.

Only the factorisations and solves are timed. One pressure unknown is pinned, which is quicker than a dense border.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xrom._api.problem import unwrap_problem

from ..common import timed


def superlu():
    return lambda matrix, rhs: timed(lambda: splu(matrix).solve(rhs))


def umfpack():
    import kvxopt
    from kvxopt import umfpack

    analyses = {}

    def solve(matrix, rhs):
        entries = matrix.tocoo()
        x = kvxopt.matrix(rhs)
        converted = kvxopt.spmatrix(entries.data, entries.row.astype(int), entries.col.astype(int))

        def run():
            if matrix.nnz not in analyses:  # One symbolic analysis serves every step and sample.
                analyses[matrix.nnz] = umfpack.symbolic(converted)
            umfpack.solve(converted, umfpack.numeric(converted, analyses[matrix.nnz]), x)
            return np.array(x)[:, 0]

        return timed(run)

    return solve


def picard(problem, point, linear_solver, tol=1e-8):
    """Returns the seconds in `linear_solver`, and the velocity at the nodes."""
    equations = unwrap_problem(problem).equations
    data = unwrap_problem(problem).data(point)
    free = equations.free
    state = data.at_rest()
    velocity = data.layout.velocity(state)
    pressure = data.layout.pressure(state)
    divergence = equations.divergence[1:][:, free]
    total = 0.0
    inertia = 0.0
    for _ in range(100):
        residual = data.residual(state, inertia)
        momentum = data.layout.velocity(residual)
        continuity = data.layout.pressure(residual)
        if inertia and np.linalg.norm(residual) <= tol * data.rhs_norm():
            return total, velocity.reshape(2, -1).T
        block = equations.space.assemble(
            equations.cell_matrices(data.linearization(state, inertia, newton=False))[0, 0]
        )
        block = block[equations.free_space.nodes][:, equations.free_space.nodes]
        matrix = sparse.block_array(
            [[sparse.block_diag([block, block]), divergence.T], [divergence, None]], format="csc"
        )
        elapsed, step = linear_solver(matrix, np.append(momentum[free], continuity[1:]))
        velocity[free] -= step[: free.sum()]
        pressure[1:] -= step[free.sum() :]
        total = total + elapsed
        inertia = 1.0
    raise RuntimeError("Picard's iteration did not converge")
