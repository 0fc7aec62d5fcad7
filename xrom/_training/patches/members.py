"""A patch's members: cheap solutions of the global model, which it is built from and measured against."""

from typing import NamedTuple

import numpy as np

from ..._case.results import output_gaps, reported
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._full_model.estimate import Estimator
from ..._full_model.scales import Scales, relative
from ..._online.affine.fast import FLOAT32_TOL
from ..._options import SolveOptions
from ..._reduced.affine.model import InterpolatedModel
from ..._types import Array, DeviceArray


class Solved(NamedTuple):
    """Solutions of the global model, one in each row."""

    values: Array
    c: Array  # the coefficients of [lifts, Z]
    pressure: Array  # its coefficients
    outputs: Array
    raw_outputs: Array

    def at(self, rows: Array | slice | list[int]) -> "Solved":
        """Return some of the solutions."""
        return Solved(*(part[rows] for part in self))

    def few(self) -> "Solved":
        """Return about eight of the solutions, evenly spaced."""
        return self.at(slice(None, None, len(self.values) // 8 + 1))


def norms(rows: Array, gram: Array) -> Array:
    """Return the norms of some `rows` of coefficients, in a basis with this Gram matrix."""
    return np.sqrt(abs(np.vecdot(rows @ gram, rows)))


class Members:
    """The source of patches' members, and the measure of how far a patch is from them."""

    def __init__(self, reduced: InterpolatedModel, scales: Scales, solver_tol: float) -> None:
        """Prepare to solve with the global model `reduced`, which must be on NumPy."""
        self._reduced = reduced
        self.model = reduced.full
        self.trained = reduced.trained
        self._scales = scales
        self._solver = reduced.on(reduced.backend.single_precision()) if solver_tol >= FLOAT32_TOL else reduced
        self._request = self._solver.request(SolveOptions(tol=solver_tol), estimate=False)
        self.tol = reduced.tolerance
        self.lifts = reduced.engine.system.lifts
        bases = reduced.trained.bases
        pressures = self.model.case.layout.unknowns[PRESSURE].measured(bases.pressure)
        self.gram = bases.velocity @ bases.velocity.T
        self.pressure_gram = pressures @ pressures.T
        self.estimator = Estimator(self.model, scales, bases)

    def solve(self, values: Array) -> Solved:
        """Return the global model's solutions at `values`, leaving out any that fail."""
        flows = self._solver.solve(values, self._request)
        x = flows.fields.host_coefficients().astype(float)
        return self.completed(values[flows.converged], x[flows.converged])

    def completed(self, values: Array, x: DeviceArray) -> Solved:
        """Return the solutions whose unknowns are `x`, with their pressures and outputs."""
        engine = self._reduced.engine
        raw = engine.raw_outputs(values, x)
        pressure = engine.basis_coefficients(values, x, PRESSURE)
        return Solved(
            values,
            engine.basis_coefficients(values, x, VELOCITY),
            pressure,
            reported(self.model.case, values, raw),
            raw,
        )

    def states(self, solved: Solved) -> Array:
        """Return some solutions as states on the mesh."""
        return self.trained.bases.states(self.model.case.layout, {VELOCITY: solved.c, PRESSURE: solved.pressure})

    def floors(self, members: Solved) -> Array:
        """Return the least norms (unknowns,) that the errors of the `members`' fields are relative to."""
        few = members.few()
        flows = zip(self.model.batch_data(few.values), self.states(few), strict=True)
        return np.min([self._scales.floors(data, state) for data, state in flows], axis=0)

    def field_norms(self, c: Array, pressure: Array) -> Array:
        """Return the norms (B, unknowns) of the fields that have these coefficients."""
        by_name = {VELOCITY: norms(c, self.gram), PRESSURE: norms(pressure, self.pressure_gram)}
        return self.model.case.layout.table(by_name)

    def deviations(self, exact: Solved, x: Array, floors: Array) -> Array:
        """Return the worst relative error of each row of the coefficients `x`, against the `exact` solutions."""
        ours = self.completed(exact.values, x)
        gaps = self.field_norms(ours.c - exact.c, ours.pressure - exact.pressure)
        sizes = np.maximum(self.field_norms(exact.c, exact.pressure), floors)
        errors = Errors(relative(gaps, sizes), output_gaps(ours.outputs, exact.outputs))
        return np.nan_to_num(errors.worst(self.trained.output_scales), nan=1e9)
