"""NGSolve on a driven cube, with Q2-Q1 elements and static condensation, in each of its quickest ways."""

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh

from ..common import timed
from .ngsolve_newton import solve_condensed


class Cube:
    """Building it is not timed."""

    def __init__(self, cells, viscosity, threads):
        ng.SetNumThreads(threads)
        ng.ngsglobals.msg_level = 0
        self._mesh = MakeStructured3DMesh(hexes=True, nx=cells, ny=cells, nz=cells)
        self._space = space = ng.VectorH1(self._mesh, order=2, dirichlet=".*") * ng.H1(self._mesh, order=1)
        (u, p), (v, q) = space.TnT()
        self._flow = ng.GridFunction(space)
        wind = self._flow.components[0]
        stokes = viscosity * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p - 1e-10 * p * q
        self._form = ng.BilinearForm(space, nonassemble=True)
        self._form += (stokes + (ng.Grad(u) * u) * v).Compile() * ng.dx
        self._newton = ng.BilinearForm(space, condense=True)
        self._stokes = ng.BilinearForm(space, condense=True, symmetric=True)
        self._newton += (stokes + (ng.Grad(u) * wind + ng.Grad(wind) * u) * v).Compile() * ng.dx
        self._stokes += stokes.Compile() * ng.dx
        self.unknowns = sum(space.FreeDofs())

    def solve(self, target, *, newton):
        """Returns the seconds to bring the residual's norm to `target`, and the velocity at the centre.

        Newton's method takes UMFPACK. The other way keeps one threaded LDL^T factorisation of Stokes's matrix.
        """
        self._flow.vec[:] = 0
        lid = 16 * ng.x * (1 - ng.x) * ng.z * (1 - ng.z) * ng.y
        self._flow.components[0].Set((lid, 0, 0), ng.BND)
        with ng.TaskManager():
            elapsed, _ = timed(self._iterate, target, newton)
        return elapsed, np.array(self._flow.components[0](self._mesh(0.5, 0.5, 0.5)))

    def _iterate(self, target, newton):
        x = self._flow.vec
        matrix = self._newton if newton else self._stokes
        inverse = None
        residual = x.CreateVector()
        step = x.CreateVector()
        free = ng.Projector(self._space.FreeDofs(), True)
        for _ in range(100):
            self._form.Apply(x, residual)
            free.Project(residual)
            if residual.Norm() <= target:
                return
            if inverse is None:
                matrix.Assemble()
                inverse = matrix.mat.Inverse(
                    self._space.FreeDofs(coupling=True), "umfpack" if newton else "sparsecholesky"
                )
            elif newton:
                matrix.Assemble()
                inverse.Update()
            solve_condensed(matrix, inverse, residual, step)
            x.data -= step
        raise RuntimeError("The iteration did not converge")
