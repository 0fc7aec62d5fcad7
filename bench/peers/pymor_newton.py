"""pyMOR's Newton iteration on a DEIM model with our bases and points.

It gets every advantage that we know of: k unknowns rather than 3k, a real restricted operator on our own
sample mesh, a Stokes start, no line search, no condition estimates and no logging.
"""

import numpy as np
from pymor.algorithms.projection import project
from pymor.bindings.scipy import ScipyLUSolveSolver
from pymor.core.logger import set_log_levels
from pymor.operators.constructions import LincombOperator
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.solvers.newton import NewtonSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse

from xrom._api.model import unwrap_model
from xrom._reduced.affine.unsampled import sample_mesh
from xrom._training.affine.hyper import NonlinearBasis, nonlinear_snapshots


class SampledRows(Operator):
    linear = False

    def __init__(self, mesh, lift):
        self.mesh = mesh
        self.lift = lift
        self.source = NumpyVectorSpace(len(lift))
        self.range = NumpyVectorSpace(int(mesh.points.max()) + 1)
        self.solver = None

    def _local(self, U):
        local = (U.to_numpy()[:, 0] + self.lift)[self.mesh.unknowns]
        return local, (self.mesh.tensor @ local[:, : self.mesh.tensor.shape[2], None])[..., 0]

    def apply(self, U, mu=None):
        return self.range.make_array(np.bincount(self.mesh.points, np.vecdot(*self._local(U))))

    def jacobian(self, U, mu=None):
        mesh = self.mesh
        local, slopes = self._local(U)
        slopes[:, : mesh.tensor.shape[2]] += (local[:, None] @ mesh.tensor)[:, 0]
        places = (np.repeat(mesh.points, slopes.shape[1]), mesh.unknowns.ravel())
        return NumpyMatrixOperator(sparse.csr_array((slopes.ravel(), places), (self.range.dim, self.source.dim)))


class Convection(Operator):
    """N(lift + u)(lift + u)"""

    linear = False

    def __init__(self, model, bases):
        self.model = model
        self.bases = bases
        self.solver = None
        self.source = self.range = NumpyVectorSpace(model.equations.n_velocity)

    def apply(self, U, mu=None):
        return self.range.make_array(self.model.equations.convection(U.to_numpy()[:, 0] + self.bases.velocity[0]))

    def restricted(self, dofs):
        mesh = sample_mesh(self.model, self.bases, dofs)
        space = self.model.space
        cells = space.mesh.cells[np.isin(space.mesh.cells, dofs % space.n_nodes).any(axis=1)]
        unknowns = np.unique([cells, cells + space.n_nodes])
        return SampledRows(mesh, self.bases.velocity[0, unknowns]), unknowns


class Model:
    """Of one of our paper-preset cavities."""

    def __init__(self, rom):
        set_log_levels({"pymor": "ERROR"})
        self._lu = ScipyLUSolveSolver(check_finite=False, check_cond=False)
        trained = unwrap_model(rom).trained
        model = unwrap_model(rom).full
        convection = Convection(model, trained.bases)
        rows = trained.operators.velocity
        modes = np.zeros((model.equations.n_velocity, rom.n_snapshots))
        snapshots = nonlinear_snapshots(model, trained.bases, trained.bases.snapshots)
        modes[model.equations.free] = NonlinearBasis(model, trained.bases, snapshots).modes
        deim = EmpiricalInterpolatedOperator(convection, trained.hyper.rows, convection.range.make_array(modes), False)
        basis = convection.source.make_array(trained.bases.velocity[1:].T)
        m = len(rows.viscous)
        weights = [ProjectionParameterFunctional("nu", m, i) for i in range(m)]
        self._viscous = LincombOperator([NumpyMatrixOperator(term) for term in rows.viscous], weights)
        self._deim = project(deim, basis, basis)
        self._lifting = rows.lifting[:, :, 0]

    def solve(self, point, target):
        """The coefficients at which the residual's norm is below `target`."""
        stokes = self._viscous.assemble(self._viscous.parameters.parse(point))
        rhs = stokes.range.make_array(-point @ self._lifting)
        solver = NewtonSolver(atol=target, rtol=0, relax=1.0, error_measure="residual", jacobian_solver=self._lu)
        return solver.solve(
            stokes + self._deim, rhs, initial_guess=stokes.apply_inverse(rhs, solver=self._lu)
        ).to_numpy()[:, 0]
