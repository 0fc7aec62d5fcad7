"""The projected convection term, from the sample mesh."""

from functools import cached_property
from typing import Literal, Protocol

from ..._backends.generic import Backend
from ..._records.arrays import HyperReduction
from ..._types import AnyArray, DeviceArray

Test = Literal["velocity", "pressure", "enriched"]
"""The test space: Z, R, or [Z, R]. Only the last takes coefficients of R too."""


class Convection(Protocol):
    """The projected convection term. Its methods take the coefficients (B, lifts + unknowns) of the whole velocity."""

    @property
    def workspace(self) -> int:
        """About how many numbers one sample needs in `apply`."""

    def apply(self, coefficients: AnyArray) -> DeviceArray:
        """Return the term: (B, rows)."""

    def apply_in_float32(self, coefficients: AnyArray) -> DeviceArray:
        """Return the term (B, rows), to single precision if that is quicker."""

    def linearize(self, coefficients: AnyArray, newton: bool) -> DeviceArray:
        """Return the term's part of Picard's or Newton's matrix: (B, rows, unknowns)."""


class SampledConvection:
    """The convection term, interpolated from a few of its rows on the sample mesh, as in Algorithm 4."""

    def __init__(self, backend: Backend, hyper: HyperReduction, lifts: int, k: int, test: Test) -> None:
        mesh = hyper.mesh
        self._backend = backend
        self._lifts = lifts
        rows = {"velocity": slice(k), "pressure": slice(k, None), "enriched": slice(None)}[test]
        self._basis = backend.upload(mesh.basis if test == "enriched" else mesh.basis[:, : lifts + k])
        self._mesh = mesh
        self._projection = hyper.projection[rows]
        self._term = backend.sampled_term(mesh, self._projection)
        self.dtype = backend.dtype
        self._arguments = (hyper, lifts, k, test)
        self.workspace = len(mesh.basis) + 2 * mesh.unknowns.size

    @cached_property
    def _directions(self) -> DeviceArray:
        return self._backend.xp.asarray(self._basis[:, self._lifts :], copy=True)

    @cached_property
    def _in_float32(self) -> "SampledConvection":
        backend = self._backend.single_precision()
        return self if backend.dtype == self.dtype else SampledConvection(backend, *self._arguments)

    def apply_in_float32(self, coefficients: DeviceArray) -> DeviceArray:
        xp = self._backend.xp
        term = self._in_float32.apply(xp.astype(coefficients, self._in_float32.dtype, copy=False))
        return xp.astype(term, coefficients.dtype, copy=False)

    def apply(self, coefficients: DeviceArray) -> DeviceArray:
        return self._term(self._basis @ coefficients.T)

    @cached_property
    def _entries(self) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
        """The entries' unknowns and tensor, and a projection whose repeated columns sum them."""
        backend = self._backend
        mesh = self._mesh
        by_entry = backend.upload(self._projection[:, mesh.points])
        return backend.indices(mesh.unknowns), backend.upload(mesh.tensor), by_entry

    def linearize(self, coefficients: DeviceArray, newton: bool) -> DeviceArray:
        unknowns, tensor, projection = self._entries
        nodal = self._basis @ coefficients.T
        return projection @ self._backend.entry_derivatives(nodal, unknowns, tensor, self._directions, newton)
