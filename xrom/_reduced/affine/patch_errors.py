"""A patch's error estimates, from the residual tested with the adjoints at its centre."""

import numpy as np

from ..._case.case import Case
from ..._case.results import reported_change, rescaled_errors
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._numerics.tensors import row_norms
from ..._records.patches import OUTPUT_ERRORS, OUTPUTS, PRESSURE_ALONG, SQUARED_SPEED, ErrorModel
from ..._types import Array

_TINY = np.finfo(float).tiny


def _softness_by_zone(model: ErrorModel, viscosity: Array) -> Array:
    """Return how much more each zone's velocity yields to a residual than at the centre: (B, zones).

    `viscosity` (B, terms) has the weights of the viscosity's terms.
    """
    terms, zones, probes = model.probes.shape
    at_center, of_convection = model.resistance
    local = (viscosity @ model.probes.reshape(terms, -1)).reshape(-1, zones, probes)
    return row_norms((at_center + of_convection) / (local + of_convection)) / np.sqrt(probes)


def patch_errors(case: Case, model: ErrorModel, results: dict[str, Array], values: Array, viscosity: Array) -> Errors:
    """Return the errors of some samples at `values` (B, m), from the patch's `results` by name."""
    by_zone = row_norms(results[VELOCITY].reshape(len(values), model.zones, -1))
    in_velocity = row_norms(_softness_by_zone(model, viscosity) * by_zone)
    # The adjoints miss some of the pressure that balances the viscous stress of the velocity's error.
    in_pressure = np.hypot(
        model.pressure_margin * row_norms(results[PRESSURE]), row_norms(by_zone * model.pressure_shares)
    )

    speed = np.sqrt(abs(results[SQUARED_SPEED][:, 0]))
    sizes = case.layout.table({VELOCITY: speed, PRESSURE: row_norms(results[PRESSURE_ALONG])})
    in_fields = case.layout.table({VELOCITY: in_velocity, PRESSURE: in_pressure})

    softness = in_velocity / (row_norms(by_zone) + _TINY)
    raw_errors = rescaled_errors(case, results[OUTPUT_ERRORS], softness, speed / (model.speed + _TINY))
    in_outputs = reported_change(case, values, results[OUTPUTS], -raw_errors)
    return Errors(
        fields=in_fields / np.maximum(sizes, model.floors + _TINY),
        outputs=np.hypot(in_outputs, in_velocity[:, None] * model.output_shares),
    )
