"""The batched solver's steps, by the kernels in steps.cu."""

import numpy as np

from ..._backends.cuda_kernels import Kernels, anderson_size
from ..._backends.generic import affine_sum
from ..._types import Array, DeviceArray
from ..affine.system import DEPTH, Samples, System
from ..batch import ActiveSet


class FusedSteps:
    """The batched solver's `Steps`, by CUDA kernels. Each sample's state stays put, so it can leave at no cost."""

    def __init__(
        self, kernels: Kernels, system: System, samples: Samples, active: ActiveSet, start: DeviceArray | None
    ) -> None:
        self._kernels = kernels
        self._system = system
        self._samples = samples
        self._active = active
        xp = system.xp
        count, k = samples.rhs.shape
        self._slots = system.backend.indices(active.samples)
        self._memory = kernels.empty(count, anderson_size(k, DEPTH))
        self._y = system.backend.zeros(count, k)
        self._residuals = system.backend.zeros(count, k)
        self._images = xp.asarray(samples.rhs, copy=True)
        self._number = 0
        self._factors: DeviceArray | None = None
        self._factorized = active.samples  # the samples that have those
        self._fresh: DeviceArray | None = None  # a new y for the active samples
        if start is None:
            self._x: DeviceArray = system.backend.zeros(count, k)
            self.advance()
            self._number = 0  # That step mixed nothing, and is forgotten.
        else:
            self._whole = system.with_lifts(samples.boundary, start)
            self._x = xp.take(start, self._slots, axis=0)  # a contiguous copy
            self.refresh()

    def _viscosity(self) -> DeviceArray:
        return self._system.xp.take(self._samples.viscosity, self._slots, axis=0)

    def coefficients(self) -> DeviceArray:
        return self._whole

    def refresh(self) -> None:
        self._fresh = self._system.velocity_rows.apply(self._viscosity(), self._whole[:, self._system.lifts :])

    def residual_norms(self, convection: DeviceArray) -> Array:
        count, k = convection.shape
        samples = self._samples
        refreshed = self._fresh is not None
        squares = self._kernels.empty(count)
        given = (self._slots, convection, self._fresh if refreshed else convection, samples.rhs, samples.scale)
        self._kernels.launch(
            "fast_residual", count, *given, self._y, self._images, self._residuals, squares, k, refreshed
        )
        self._fresh = None
        return np.sqrt(self._system.backend.download(squares))

    def retire(self, leaving: Array, converged: Array, step: int) -> None:
        self._active.mark(leaving, converged, step)
        self._slots = self._system.backend.indices(self._active.samples)

    def advance(self) -> None:
        system = self._system
        samples = self._active.samples
        if self._factors is None:
            lower = system.xp.linalg.cholesky(affine_sum(system.xp, self._viscosity(), system.velocity_rows.viscous))
            self._factors = lower + lower.mT
            self._factorized = samples
        places = system.backend.indices(np.searchsorted(self._factorized, samples))
        self._whole = self._kernels.empty(len(samples), system.lifts + system.k)
        given = (self._slots, places, self._factors, self._samples.boundary, self._images, self._residuals)
        changed = (self._memory, self._x, self._y, self._whole)
        sizes = (system.k, system.lifts, self._number, DEPTH)
        self._kernels.launch("fast_advance", len(samples), *given, *changed, *sizes)
        self._number += 1

    def results(self) -> tuple[DeviceArray, ...]:
        return self._x, self._images
