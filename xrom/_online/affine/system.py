"""The reduced equations on a backend. Each array is uploaded once, when it is first needed."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend, Factors, affine_sum
from ..._case.case import Weights
from ..._records.arrays import HyperReduction, Operators, Rows
from ..._types import Array, DeviceArray
from .convection import Convection, SampledConvection, Test

DEPTH = 20  # the steps that the batched solver remembers


class Samples(NamedTuple):
    """What a batch's equations depend on."""

    viscosity: DeviceArray  # (B, viscosity terms)
    boundary: DeviceArray  # (B, lifts)
    rhs: DeviceArray  # (B, k)
    pressure_rhs: DeviceArray  # (B, pressure modes)
    scale: DeviceArray  # (B,): what residuals are measured against


def rhs_terms(rows: Rows) -> Array:
    """Return the terms of the right-hand side: (terms * lifts + force terms, rows).

    They multiply each of the viscosity's weights times each lift's, and then the force's weights.
    """
    terms, count, lifts = rows.lifting.shape
    return np.vstack([-rows.lifting.swapaxes(1, 2).reshape(terms * lifts, count), rows.load])


class DeviceRows:
    """The linear terms of some rows of the momentum equation, on a backend."""

    def __init__(self, backend: Backend, rows: Rows) -> None:
        self._backend = backend
        self._rows = rows
        self._rhs_terms = backend.upload(rhs_terms(rows))

    @cached_property
    def viscous(self) -> DeviceArray:
        """The viscous terms on the device: (terms, rows, k)."""
        return self._backend.upload(self._rows.viscous)

    def rhs(self, products: DeviceArray) -> DeviceArray:
        """Return the right-hand sides (B, rows), from the `products` that `rhs_terms` describes."""
        return products @ self._rhs_terms

    def apply(self, viscosity: DeviceArray, x: DeviceArray) -> DeviceArray:
        """Return the viscous term (B, rows) of `x` (B, k), without forming each sample's matrix."""
        xp = self._backend.xp
        terms, rows, k = self.viscous.shape
        each = xp.reshape(x @ xp.reshape(self.viscous, (terms * rows, k)).T, (x.shape[0], terms, rows))
        return (viscosity[:, None, :] @ each)[:, 0, :]


class System:
    """The projected operators of an affine case on one backend, with one way of evaluating the convection."""

    def __init__(self, backend: Backend, operators: Operators, convection: Callable[[Test], Convection]) -> None:
        self.backend = backend
        self.xp = backend.xp
        self._operators = operators
        self.terms, self.k, self.lifts = operators.velocity.lifting.shape
        self.pressure_modes = operators.pressure.lifting.shape[1]
        self._make_convection = convection
        self._convections = dict[Test, Convection]()
        self.velocity_rows = DeviceRows(backend, operators.velocity)
        self.pressure_rows = DeviceRows(backend, operators.pressure)
        self._lift_gram = backend.upload(operators.lift_gram)
        self._mean_viscous = backend.upload(np.einsum("qii->q", operators.velocity.viscous) / self.k)

    def convection(self, test: Test = "velocity") -> Convection:
        """Return the convection term, tested with one space."""
        if test not in self._convections:
            self._convections[test] = self._make_convection(test)
        return self._convections[test]

    @cached_property
    def factorize(self) -> Callable[[DeviceArray], Factors]:
        """The function that factorises each sample's viscous matrix, given the viscosity's weights."""
        return self.backend.affine_factors(self.velocity_rows.viscous)

    @cached_property
    def supremizer_viscous(self) -> DeviceArray:
        """The viscous terms of the supremizers against themselves: (terms, pressure modes, pressure modes)."""
        return self.backend.upload(self._operators.supremizer_viscous)

    def samples(self, weights: Weights) -> Samples:
        """Return what the equations depend on, for a batch with these `weights` on the host."""
        xp = self.xp
        viscosity = self.backend.upload(weights.viscosity)
        boundary = self.backend.upload(weights.boundary)
        force = self.backend.upload(weights.force)
        pairs = viscosity[:, :, None] * boundary[:, None, :]
        pairs = xp.reshape(pairs, (len(weights.viscosity), self.terms * self.lifts))
        products = xp.concat([pairs, force], axis=1)
        rhs = self.velocity_rows.rhs(products)
        pressure_rhs = self.pressure_rows.rhs(products)

        # The scale is the paper's |Q^T b|, but for two things. A force that the pressure balances, such as gravity,
        # moves no fluid and so hardly counts. And there is a floor, as b vanishes where the lift is the Stokes flow.
        balanced = pressure_rhs
        if force.shape[1]:
            balanced = self.pressure_rows.rhs(xp.concat([pairs, 1e-6 * force], axis=1))
        lift_squares = xp.vecdot(boundary @ self._lift_gram, boundary)
        floor = (1e-2 * (viscosity @ self._mean_viscous)) ** 2 * lift_squares
        scale = xp.sqrt(xp.vecdot(rhs, rhs) + xp.vecdot(balanced, balanced) + floor)
        return Samples(viscosity, boundary, rhs, pressure_rhs, scale + xp.finfo(scale.dtype).smallest_normal)

    def with_lifts(self, boundary: DeviceArray, x: DeviceArray) -> DeviceArray:
        """Return the coefficients of the whole velocity: the lifts', and then the unknowns."""
        return self.xp.concat([boundary, x], axis=1)

    def residual(self, samples: Samples, x: DeviceArray) -> DeviceArray:
        convection = self.convection().apply(self.with_lifts(samples.boundary, x))
        return self.velocity_rows.apply(samples.viscosity, x) + convection - samples.rhs

    def pressure(self, samples: Samples, x: DeviceArray) -> DeviceArray:
        """Return the pressure's coefficients, which balance the supremizers' rows: (B, pressure modes)."""
        convection = self.convection("pressure").apply(self.with_lifts(samples.boundary, x))
        return samples.pressure_rhs - self.pressure_rows.apply(samples.viscosity, x) - convection

    def stokes(self, viscosity: DeviceArray) -> DeviceArray:
        """Return the Stokes matrices on Z: (B, k, k)."""
        return affine_sum(self.xp, viscosity, self.velocity_rows.viscous)

    def dense_chunks(self, count: int, test: Test = "velocity") -> list[slice]:
        """Return a batch in pieces whose dense systems fit the memory at once: on Z, or the "enriched" saddle ones."""
        size = self.k + 2 * self.pressure_modes if test == "enriched" else self.k
        return self.backend.chunks(count, 6 * size**2 + size * self.convection(test).workspace // 16)

    def vector_chunks(self, count: int) -> list[slice]:
        """Return a batch in pieces that fit the memory at once in the batched solver."""
        vectors = self.k * (self.terms + 6 * DEPTH) + self.convection().workspace
        return self.backend.chunks(count, self.backend.factor_size(self.k) + vectors)

    def relative_norms(self, residual: DeviceArray, scale: DeviceArray) -> Array:
        """Return the norms (B,) of a `residual` over its `scale`, on the host. This waits for the device."""
        relative = residual / scale[:, None]
        return np.sqrt(self.backend.download(self.xp.vecdot(relative, relative)))


def sampled_system(backend: Backend, operators: Operators, hyper: HyperReduction) -> System:
    """Return the equations whose convection is interpolated from a sample mesh."""
    _, k, lifts = operators.velocity.lifting.shape
    return System(backend, operators, partial(SampledConvection, backend, hyper, lifts, k))
