"""The direct solver and a whole solve on a driven cube of hexahedra, against SuperLU and NGSolve. Each is one run."""

import argparse
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import xrom
from xrom._api.problem import unwrap_problem
from xrom._fem import pattern
from xrom._fem.equations import Linearization
from xrom._numerics.direct.solver import Factorization
from xrom._runtime.threads import thread_count

from .common import machine, print_table, timed

VISCOSITY = 0.05


def cube(cells):
    boundary = {"top": {"velocity": ["16 * x*(1 - x) * z*(1 - z)", 0, 0]}, "all": "no-slip"}
    return xrom.Problem(xrom.box(cells=(cells,) * 3), viscosity=VISCOSITY, boundary=boundary)


def in_elimination_order(tree, local):
    d = tree.width
    cells = tree._cells
    unknowns = np.where(cells[:, None] >= 0, d * tree.ranks[cells][:, None] + np.arange(d)[:, None], -1).astype(
        np.int32
    )
    rows, columns = np.broadcast_arrays(unknowns.reshape(len(cells), -1, 1), unknowns.reshape(len(cells), 1, -1))
    kept = (rows >= 0) & (columns >= 0)
    return sparse.csc_array((local[kept], (rows[kept], columns[kept])))


def against_superlu(problem, flow):
    """It gets the assembled matrix in our order, and need not pivot."""
    model = unwrap_problem(problem)
    for name, wind in (("Stokes", None), ("Newton", flow.velocity().T.ravel())):
        with mock.patch.object(pattern, "Factorization") as spy:
            model.saddle.factor(Linearization(model.data(np.zeros(0)).coefficients, wind, newton=True))
        (tree, local), options = spy.call_args
        matrix = in_elimination_order(tree, local)
        rhs = np.ones((len(tree.order), tree.width))
        ours, factorization = timed(Factorization, tree, local, **options)
        answer = factorization.solve(rhs.ravel()).reshape(rhs.shape)[tree.order].ravel()
        del factorization
        theirs, lu = timed(splu, matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        assert abs(lu.solve(rhs.ravel()) - answer).max() < 1e-4 * abs(answer).max()
        del lu
        yield f"{name}'s matrix, {matrix.shape[0]:,} unknowns", "SuperLU", ours, theirs, theirs / ours


def against_ngsolve(problem, cells, ways):
    from .peers.ngsolve_cube import Cube

    model = unwrap_problem(problem)
    peer = Cube(cells, VISCOSITY, thread_count())
    ours, flow = timed(problem.solve)
    for way in ways:
        theirs, center = peer.solve(1e-8 * model.data(np.zeros(0)).rhs_norm(), newton=way == "newton")
        assert abs(center - flow.velocity_at([0.5, 0.5, 0.5])).max() < 1e-2  # Its elements differ.
        name = "Newton with UMFPACK" if way == "newton" else "one Stokes factorisation"
        yield "A whole solve", f"NGSolve, {peer.unknowns:,} unknowns, {name}", ours, theirs, theirs / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=16, help="on each side")
    parser.add_argument("--only", choices=["superlu", "frozen", "newton"], action="append")
    options = parser.parse_args()
    problem = cube(options.cells)
    chosen = options.only or ["superlu", "frozen", "newton"]
    flow = problem.solve()

    def rows():
        if "superlu" in chosen:
            yield from against_superlu(problem, flow)
        if ways := [way for way in chosen if way != "superlu"]:
            yield from against_ngsolve(problem, options.cells, ways)

    print(machine())
    print_table("A driven cube", ("Work", "Against", "Ours, s", "Theirs, s", "Theirs / ours"), rows())


if __name__ == "__main__":
    main()
