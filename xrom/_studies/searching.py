"""What the searches share: the box of free parameters, a first batch of samples, and the full model's check."""

from typing import Any

import numpy as np

from .._backends.numpy import NumPyBackend
from .._case.results import output_gaps
from .._checks.status import OK, Answerer
from .._errors import XromError, at_key, brief, check_table, is_number, unknown
from .._expressions.parameters import Parameters
from .._options import DEFAULTS
from .._reduced.flows import solve_in_full
from .._reduced.reduced import Request
from .._types import Array
from .goals import Goals
from .surface import Box

BATCH = 1024


class NoOptimumError(XromError):
    """The question was sound, but no answer that is ok meets its constraints."""


def on_the_host(answerer: Answerer) -> Answerer:
    """Return a model on NumPy. A search's small batches gain nothing from a device."""
    is_there = answerer.reduced.backend.recipe == NumPyBackend().recipe
    return answerer if is_there else Answerer(answerer.reduced.on(NumPyBackend()))


def free_box(parameters: Parameters, fix: Any) -> Box:
    """Return the box to search, with the parameters in `fix` held at their values."""
    point = parameters.center
    fixed = np.zeros(len(parameters.names), dtype=bool)
    for name, value in check_table("fix", {} if fix is None else fix).items():
        if name not in parameters.names:
            raise unknown("parameter", name, parameters.names)
        if not is_number(value):
            raise XromError(f"{name} must be fixed at a finite number, not {brief(value)}.")
        point[parameters.names.index(name)] = value
        fixed[parameters.names.index(name)] = True
    for fault in parameters.faults(point[None]).values():
        with at_key("fix"):
            raise XromError(f"{fault}.")
    if fixed.all():
        raise XromError("Every parameter is fixed, so there is nothing to optimise. Leave one free.")
    return Box(np.where(fixed[:, None], point[:, None], parameters.bounds))


def sampled(answerer: Answerer, request: Request, goals: Goals, box: Box, seed: int) -> tuple[Array, Array]:
    """Return points of the unit box, and the goals' values there.

    Those that the `request` finds bad are left out.
    """
    from scipy.stats import qmc

    units = qmc.Sobol(box.free.sum(), rng=np.random.default_rng(seed)).random(BATCH)
    units = (1.1 * units - 0.05).clip(0, 1)  # Optima often lie on the box's faces.
    judged = answerer.answer(box.values(units), request)
    table = goals.values(judged.flows.values, judged.flows.fields.outputs())
    sound = judged.status() == OK
    if not sound.any():
        raise NoOptimumError(f"None of {BATCH} samples has an answer that is ok (the first: {judged.status()[0]}).")
    usable = sound & np.isfinite(table).all(axis=1)
    if not usable.any():
        raise XromError(f"The objective or a constraint has no finite value at any of {BATCH} samples. Check them.")
    return units[usable], table[usable]


def full_check(
    answerer: Answerer, request: Request, values: Array, outputs: Array, where: str
) -> tuple[Array, list[str]]:
    """Return the full model's outputs at the parameters `values`, and any doubt of a model's `outputs` there."""
    full = solve_in_full(answerer.reduced.full, values, DEFAULTS.tol)
    exact = full.fields.outputs()
    if not full.converged.all():
        return exact, [f"The full model did not converge at {where}, so it is unchecked."]
    is_off = output_gaps(outputs, exact) > request.criteria.max_error * answerer.checker.output_scales
    doubts = [
        f"At {where} the full model's {list(answerer.reduced.case.outputs)[column]} is {exact[row, column]:.6g}, not "
        f"{outputs[row, column]:.6g}. Train the model further."
        for row, column in np.argwhere(is_off)[:1]
    ]
    return exact, doubts
