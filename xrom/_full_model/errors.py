"""The estimated errors of a batch of flows."""

from typing import NamedTuple

import numpy as np

from .._case.case import Case
from .._types import Array
from .scales import relative


class Errors(NamedTuple):
    """The estimated errors of a batch of flows. They are NaN for a sample that was not solved."""

    fields: Array  # (B, unknowns), relative, with the columns of the case's layout
    outputs: Array  # (B, outputs), absolute

    @staticmethod
    def unknown(case: Case, count: int) -> "Errors":
        """Return the errors of so many samples, of which nothing is known."""
        return Errors(np.full((count, len(case.layout)), np.nan), np.full((count, len(case.outputs)), np.nan))

    @staticmethod
    def joined(parts: "list[Errors]") -> "Errors":
        """Return the errors of several batches, as those of one."""
        return Errors(np.vstack([part.fields for part in parts]), np.vstack([part.outputs for part in parts]))

    def at(self, rows: Array) -> "Errors":
        """Return the errors of some samples."""
        return Errors(self.fields[rows], self.outputs[rows])

    def put(self, rows: Array, others: "Errors") -> None:
        """Write `others` in place of some `rows`."""
        self.fields[rows] = others.fields
        self.outputs[rows] = others.outputs

    def with_rows(self, rows: Array, others: "Errors") -> "Errors":
        """Return a copy, with `others` in place of some `rows`."""
        result = Errors(self.fields.copy(), self.outputs.copy())
        result.put(rows, others)
        return result

    def infinite_unless(self, trusted: Array) -> "Errors":
        """Return the errors with those of the fields infinite, but for the samples that are `trusted` (B,)."""
        return self._replace(fields=np.where(trusted[:, None], self.fields, np.inf))

    def worst_of_finite(self, outputs: Array, output_scales: Array) -> Array:
        """Return the same as `worst`, but infinity for a sample if one of its `outputs` is not finite."""
        return np.where(np.isfinite(outputs).all(axis=1), self.worst(output_scales), np.inf)

    def worst_field(self) -> Array:
        """Return each sample's largest relative error in any field: (B,)."""
        return self.fields.max(axis=1)

    def relative(self, output_scales: Array) -> Array:
        """Return each sample's relative errors, the fields' and then the outputs': (B, unknowns + outputs)."""
        return np.hstack([self.fields, relative(self.outputs, output_scales)])

    def worst(self, output_scales: Array) -> Array:
        """Return each sample's largest relative error: (B,)."""
        # NumPy takes a maximum over long rows far more quickly than along many short ones.
        return np.concatenate([self.fields.T, relative(self.outputs, output_scales).T]).max(axis=0)


def error_names(case: Case) -> list[str]:
    """Return what reports call the columns of `Errors.relative`."""
    return [*case.layout.names, *(f"output {name}" for name in case.outputs)]


def infinite_for_nan(errors: Array) -> Array:
    """Return `errors` in which those that could not be found count as infinite."""
    return np.where(np.isnan(errors), np.inf, errors)
