"""A cubature model's quick answers, with all that the fit of its estimate reads from them."""

from typing import NamedTuple

import numpy as np

from ..._records.cubature import feature_points
from ..._reduced.cubature.errors import features
from ..._reduced.cubature.model import Chunk, CubatureModel
from ..._types import Array


class Observed(NamedTuple):
    """The quick route's answers, one in each row."""

    x: Array
    values: Array
    converged: Array
    coefficients: Array  # of the whole bases
    raw_outputs: Array
    features: Array  # the integrand at the first points

    def at(self, rows: Array | slice) -> "Observed":
        """Return some of the answers."""
        return Observed(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: list["Observed"]) -> "Observed":
        """Return several batches of answers as one."""
        return Observed(*map(np.concatenate, zip(*parts, strict=True)))


def observe(reduced: CubatureModel, values: Array) -> Observed:
    """Return the quick answers at `values` (B, m) of a model that is on NumPy."""
    backend = reduced.quick_engine.backend

    def work(chunk: Chunk) -> Observed:
        outcome, reading = reduced.solve_quickly(chunk)
        table = features(backend, reduced.case, reading.integrand, feature_points(reduced.trained))
        return Observed(
            x=backend.download(outcome.x),
            values=chunk.inputs.values,
            converged=outcome.converged,
            coefficients=reading.coefficients,
            raw_outputs=reading.raw_outputs,
            features=backend.download(table),
        )

    return reduced.share_out(reduced.quick_engine, work, values)
