"""A case on its mesh divided evenly once, and the maps between the flows on the two meshes."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._case.case import Case
from .._case.unknowns import PRESSURE, VELOCITY
from .._discretization.definition import rediscretize
from .._discretization.origin import given_mesh
from .._errors import XromError, XromWarning
from .._fem.assembly import each_component
from .._fem.data import Data
from .._fem.pattern import Pattern
from .._full_model.factor import Factor
from .._full_model.kinds import full_model
from .._full_model.model import FullModel
from .._full_model.nonaffine import NonAffineModel
from .._motion.motion import Motion
from .._refinement.children import evenly
from .._refinement.motion import InterpolatedMotion, injection
from .._refinement.subdivision import Subdivision
from .._runtime.memory import check_fits
from .._types import Array
from .interpolated_case import interpolated_case

if TYPE_CHECKING:
    from .._numerics.iterative.smoother import Sparsity
    from .vanka import Vanka


_FOR_EACH_FINE_POINT = 1500  # bytes,
_IF_IT_MOVES = 500  # and so many more
_FOR_EACH_SCALAR = 0.6  # of the rest


def comparison_bytes(coarse: FullModel) -> float:
    """Return about the most memory that the finer mesh takes, with one flow on it that is smoothed."""
    points = 2**coarse.case.dimension * coarse.space.volume.size
    return (
        (_FOR_EACH_FINE_POINT + _IF_IT_MOVES * coarse.case.moves)
        * points
        * (1 + _FOR_EACH_SCALAR * len(coarse.case.scalars))
    )


class Finer:
    """The full model of a case on a mesh with every edge halved."""

    def __init__(self, coarse: FullModel) -> None:
        mesh = coarse.case.mesh
        check_fits(f"Comparing {len(mesh.cells):,} cells with a finer mesh", comparison_bytes(coarse))
        self.coarse = coarse
        self.has_own_data = True  # whether the user's data were evaluated on the finer mesh, and not interpolated
        try:
            case, motion = self._from_spec()
        except XromError:  # What the user wrote is lost, or has arrays that belong to the coarse mesh.
            if coarse.case.scalars or coarse.case.solid_regions:
                raise
            self.has_own_data = False
            self.subdivision = Subdivision(coarse.case.mesh, evenly(coarse.case.mesh))
            case, motion = interpolated_case(coarse, self.subdivision)
        self.interpolation = self.subdivision.interpolation(coarse.case.mesh.cells, case.mesh.cells)
        self.fine = full_model(case, motion.space)
        self.fine.motion = motion
        vars(motion).pop("examples", None)  # They are large, and have served.
        if isinstance(self.fine, NonAffineModel) and case.scalars:
            self.fine.transport.used_often = False

    def _from_spec(self) -> tuple[Case, Motion]:
        """Divide the mesh that was given, and tabulate what the user wrote on that."""
        coarse = self.coarse
        spec = coarse.spec
        mesh = given_mesh(coarse.case)
        self.subdivision = Subdivision(mesh, evenly(mesh))

        def following(own: Motion) -> Motion:
            interpolation = self.subdivision.interpolation(coarse.case.mesh.cells, own.space.mesh.cells)
            return InterpolatedMotion(own, coarse.motion, interpolation)

        with warnings.catch_warnings(action="ignore", category=XromWarning):  # The coarse case has given the same.
            return rediscretize(coarse.case, spec, self.subdivision.fine, following)

    @cached_property
    def restriction(self) -> sparse.csr_array:
        """The matrix (coarse nodes, fine nodes) that tests a residual with the coarse basis."""
        return self.interpolation.T.tocsr()

    @cached_property
    def pattern(self) -> Pattern:
        """An order in which to factorise on the finer mesh, which is quickly found."""
        return Pattern(self.fine.case.mesh, self.fine.free_velocities, used_often=False)

    @cached_property
    def _sparsity(self) -> "Sparsity":
        from .._numerics.iterative.smoother import Sparsity

        return Sparsity(self.fine.case.mesh.cells, self.fine.space.n_nodes)

    def smoother(self, data: Data, state: Array, *, adjoint: bool = False) -> "Vanka":
        """Return the smoother of Newton's matrix on the finer mesh, or of its transpose."""
        from .vanka import Vanka  # It loads the compiler, which a reduced model's answers may do without.

        return Vanka(data, state, self._sparsity, adjoint=adjoint)

    @cached_property
    def _injection(self) -> sparse.csr_array:
        return injection(self.interpolation)

    def surplus(self, velocities: Array) -> Array:
        """Return what fine `velocities` have beyond their interpolation from the coarse nodes."""
        at_coarse_nodes = each_component(self._injection, velocities)
        return velocities - each_component(self.interpolation, at_coarse_nodes)


class Transfer:
    """One sample's data on both meshes, and the maps between their states."""

    def __init__(self, finer: Finer, point: Array) -> None:
        self.finer = finer
        self.point = point
        self.coarse = finer.coarse.data(point)
        self.fine = finer.fine.data(point)
        self._pressure = _pressure_interpolation(self.coarse, self.fine, finer.subdivision.parents)

    def coarse_factor(self, state: Array, *, with_passive: bool = True) -> Factor:
        """Factorise Newton's matrix at a coarse flow, with its passive scalars or without them."""
        data = self.coarse if with_passive else self.coarse.without_passive_scalars()
        return self.finer.coarse.saddle_of(data).newton(data, state)

    def interpolated(self, states: Array) -> Array:
        """Return coarse `states` on the fine mesh."""
        parts = self.coarse.layout.parts(states)
        pressure = parts.pop(PRESSURE) @ self._pressure.T
        nodal = {name: each_component(self.finer.interpolation, part) for name, part in parts.items()}
        return self.fine.layout.joined({**nodal, PRESSURE: pressure})

    def restricted(self, residual: Array) -> Array:
        """Return a fine `residual`, tested with the coarse basis."""
        parts = self.fine.layout.parts(residual)
        continuity = parts.pop(PRESSURE) @ self._pressure
        nodal = {name: each_component(self.finer.restriction, part) for name, part in parts.items()}
        nodal[VELOCITY] = self.coarse.equations.free_space.project(nodal[VELOCITY])
        return self.coarse.layout.joined({**nodal, PRESSURE: continuity})


def _pressure_interpolation(coarse: Data, fine: Data, parents: Array) -> sparse.csr_array:
    """Return the matrix that gives each child its parent's linear pressure: (fine unknowns, coarse unknowns)."""
    coarse_space = coarse.equations.space
    fine_space = fine.equations.space
    width = coarse.equations.case.pressure_width
    blocks = np.zeros((len(parents), width, width))
    blocks[:, 0] = coarse_space.pressure_values(parents, fine_space.centers)
    slopes = np.arange(1, width)
    blocks[:, slopes, slopes] = fine_space.half_widths / coarse_space.half_widths[parents]
    shape = (fine.equations.n_pressure, coarse.equations.n_pressure)
    return sparse.bsr_array((blocks, parents, np.arange(len(parents) + 1)), shape).tocsr()
