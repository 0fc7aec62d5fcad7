"""What training found of the mesh's own error, as a fit that needs no mesh."""

from dataclasses import dataclass

import numpy as np

from .._case.case import Case
from .._types import Array


@dataclass(frozen=True, eq=False)
class MeshSurvey:
    """A fit of the logarithm of each output's mesh error. With no samples, the box has not been surveyed.

    With s the parameters in the unit box, the logarithm of an output's error is

        offset + slopes . s + weights . exp(-|s - centers|^2 / length^2) + power * log(max(|output|, least)).
    """

    centers: Array  # (samples, m): the surveyed samples, in the unit box
    length: float
    offsets: Array  # (outputs,)
    slopes: Array  # (m, outputs)
    weights: Array  # (samples, outputs)
    powers: Array  # (outputs,): 1 where the error goes with the output itself, and otherwise 0
    least: Array  # (outputs,)
    divergent: Array  # the numbers of the outputs that have no limit as the cells shrink
    remarks: tuple[str, ...]  # what the user must be told beside the numbers

    @staticmethod
    def unsurveyed(case: Case) -> "MeshSurvey":
        """Return a case's survey before any sample has been looked at."""
        m = len(case.parameters.names)
        outputs = len(case.outputs)
        return MeshSurvey(
            centers=np.zeros((0, m)),
            length=1.0,
            offsets=np.zeros(outputs),
            slopes=np.zeros((m, outputs)),
            weights=np.zeros((0, outputs)),
            powers=np.zeros(outputs),
            least=np.ones(outputs),
            divergent=np.zeros(0, dtype=np.int64),
            remarks=(),
        )

    @property
    def was_made(self) -> bool:
        """Whether the box has been surveyed."""
        return len(self.centers) > 0
