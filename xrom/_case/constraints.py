"""The conditions on a nodal unknown at the nodes where its value is not given."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Constraints:
    """The conditions at nodes whose value is not given: the directions that are allowed, and periodicity."""

    confined_nodes: Array
    projectors: Array  # (confined nodes, components, components): onto the directions in which each may move
    images: Array  # periodic nodes,
    masters: Array  # and those whose value they have

    @staticmethod
    def periodic(components: int, images: Array, masters: Array) -> "Constraints":
        """Return the constraints that only tie some `images` to their `masters`."""
        return Constraints(np.zeros(0, dtype=np.int64), np.zeros((0, components, components)), images, masters)
