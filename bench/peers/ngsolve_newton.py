"""NGSolve's Newton iteration on the same grid, with Q2-Q1 elements, static condensation and UMFPACK.

NGSolve has no P1 space on quadrilaterals; Q1 gives it a third of our pressure unknowns.
"""

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

from ..common import timed


def solve_condensed(matrix, inverse, residual, step):
    """It writes `step`, and spoils `residual`."""
    residual.data += matrix.harmonic_extension_trans * residual
    step.data = inverse * residual
    step.data += matrix.harmonic_extension * step
    step.data += matrix.inner_solve * residual


class Cavity:
    """Two blocks on each side. Building it is not timed."""

    def __init__(self, n, threads):
        ng.SetNumThreads(threads)
        ng.ngsglobals.msg_level = 0
        self._mesh = MakeStructured2DMesh(quads=True, nx=n // 2, ny=n // 2, mapping=lambda x, y: (2 * x - 1, 2 * y - 1))
        space = ng.VectorH1(self._mesh, order=2, dirichlet="left|right|top|bottom") * ng.H1(self._mesh, order=1)
        (u, p), (v, q) = space.TnT()
        self._viscosities = [ng.Parameter(1) for _ in range(4)]
        self._flow = ng.GridFunction(space)
        a, b, c, d = self._viscosities
        nu = ng.IfPos(ng.y, ng.IfPos(ng.x, b, a), ng.IfPos(ng.x, d, c))
        wind = self._flow.components[0]
        stokes = nu * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p - 1e-10 * p * q
        # Newton's matrix written out assembles faster than NGSolve's own linearisation.
        self._form = ng.BilinearForm(space, nonassemble=True)
        self._matrix = ng.BilinearForm(space, condense=True)
        self._form += (stokes + (ng.Grad(u) * u) * v).Compile() * ng.dx
        self._matrix += (stokes + (ng.Grad(u) * wind + ng.Grad(wind) * u) * v).Compile() * ng.dx
        self._free = ng.Projector(space.FreeDofs(), True)
        self._coupling = space.FreeDofs(coupling=True)

    def solve(self, point, target):
        """Returns the seconds to bring the residual's norm to `target`, and the velocity at the centre."""
        for parameter, value in zip(self._viscosities, point, strict=True):
            parameter.Set(value)
        self._flow.vec[:] = 0
        self._flow.components[0].Set((1 - ng.x**4, 0), definedon=self._mesh.Boundaries("top"))
        with ng.TaskManager():
            elapsed, _ = timed(self._newton, target)
        return elapsed, np.array(self._flow.components[0](self._mesh(0, 0)))

    def _newton(self, target):
        x = self._flow.vec
        matrix = self._matrix
        inverse = None
        residual = x.CreateVector()
        step = x.CreateVector()
        for _ in range(30):
            self._form.Apply(x, residual)
            self._free.Project(residual)
            if residual.Norm() <= target:
                return
            matrix.Assemble()
            if inverse is None:
                inverse = matrix.mat.Inverse(self._coupling, inverse="umfpack")
            else:
                inverse.Update()
            solve_condensed(matrix, inverse, residual, step)
            x.data -= step
        raise RuntimeError("Newton's iteration did not converge")
