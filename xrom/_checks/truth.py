"""How far a reduced flow truly is from the full model's."""

from .._full_model.scales import Scales, relative
from .._reduced.flows import Flows
from .._types import Array


def field_errors(scales: Scales, flows: Flows, row: int, truth: Array) -> Array:
    """Return the relative errors (unknowns,) of one sample's fields, against the full model's state `truth`."""
    data = flows.model.data(flows.values[row])
    return relative(data.layout.norms(flows.state(row) - truth), scales.fields(data, truth))
