"""How far a reduced flow truly is from the full model's."""

import numpy as np
from numpy.linalg import norm

from .._full_model.scales import Scales, relative
from .._reduced.flows import Flows
from .._types import Array


def field_errors(scales: Scales, flows: Flows, row: int, velocity: Array, pressure: Array) -> Array:
    """Return the relative errors (2,) of one sample's velocity and pressure, against the full model's."""
    ours = flows.vectors(np.array([row]))
    sizes = scales.fields(flows.model.data(flows.values[row]), velocity, pressure)
    return relative(np.array([norm(ours[0] - velocity), norm(scales.at_centers(ours[1] - pressure))]), np.array(sizes))
