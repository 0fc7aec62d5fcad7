"""The nearest narrow patch's answer to one sample, in a few compiled calls on the host."""

from functools import cache, partial

import numpy as np

from ..._backends import one_sample
from ..._backends.numpy import NumPyBackend
from ..._case.anchors import Anchors
from ..._online.affine.patches import LAST_STEP, MOST_STEPS, linear_terms, slope_terms
from ..._records.patches import Patch
from ..._records.trained import Trained
from ..._runtime.tape.once import Recorded
from ..._types import Array
from ..reduced import Answers, OneAnswer
from .patches import DevicePatch, Located


class _Patch:
    """One patch, with its tables in the order that the compiled code reads them."""

    def __init__(self, trained: Trained, patch: Patch, tol: float) -> None:
        case = trained.case
        self._trained = trained
        self._patch = patch
        self._on_host = DevicePatch(NumPyBackend(), trained, patch, tol)
        self._last_step = LAST_STEP * tol**0.5
        equations = patch.equations
        of_viscosity, of_c = np.split(slope_terms(equations), [equations.viscous.shape[1]])
        terms = np.concatenate([of_viscosity, equations.linear[None], of_c]).mT
        self._terms = np.ascontiguousarray(terms, equations.quadratic.dtype).reshape(len(terms), -1)
        if not np.allclose(self._terms.reshape(terms.shape), terms, rtol=1e-6, atol=0):  # Its units are extreme.
            self._terms = terms.reshape(len(terms), -1)
        self._load = np.ascontiguousarray(equations.load.T)
        self._quadratic = np.ascontiguousarray(patch.results.quadratic.T)
        self._others = np.ascontiguousarray(linear_terms(patch.results))

        m = len(case.parameters.names)
        self._rows = patch.errors.result_rows.size
        self._starting = Recorded(self._start, [(1, m)])
        self._reading = Recorded(self._read, [(1, m), (1, self._rows)])

    def _located(self, values: Array) -> Located:
        case = self._trained.case
        offsets = case.parameters.spread(values) - case.parameters.spread(self._patch.center)
        return Located(values, np.zeros(1, dtype=int), offsets, case.weights(values))

    def _start(self, values: Array) -> tuple[Array, ...]:
        """Return the weights of the viscosity and the force, those of the lifts, and the monomials of the guess."""
        samples = self._located(values)
        weights = samples.weights
        return weights.viscosity, weights.force, weights.boundary, self._patch.monomials(samples.offsets)

    def _read(self, values: Array, table: Array) -> tuple[Array, ...]:
        """Return the outputs, the errors of the fields and of the outputs, and the worst relative error."""
        outputs, errors = self._on_host.read(self._located(values), table, converged=np.ones(1, dtype=bool))
        return outputs, *errors, errors.worst_of_finite(outputs, self._trained.output_scales)

    def answer(self, values: Array) -> OneAnswer:
        """Return the answer at the parameters `values` (1, m)."""
        start = self._starting(values[0])
        viscosity, force, lifts, monomials = [start[span] for span in self._starting.spans]
        c = np.concatenate([lifts, monomials @ self._patch.guess])
        steps = one_sample.newton(self._terms, self._load, viscosity, force, c, self._last_step, MOST_STEPS)
        m = values.shape[1]
        arguments = np.empty(m + self._rows)
        arguments[:m] = values
        one_sample.form_values(self._quadratic, self._others, viscosity, force, c, arguments[m:])
        for column, shear in self._on_host.walls.items():
            arguments[m + column] = shear.values(viscosity[None], c[None])[0]
        found = self._reading(arguments)[None]
        outputs, field_errors, output_errors, worst = [found[:, span] for span in self._reading.spans]
        x = c[None, -len(self._patch.basis) :] @ self._patch.basis
        answers = Answers(x, np.array([abs(steps)]), outputs, field_errors, output_errors)
        return OneAnswer(answers, worst.item() if steps > 0 else np.inf)


class OneSamplePatches:
    """A model's narrow patches, each prepared when it first gets a sample."""

    def __init__(self, trained: Trained, tol: float) -> None:
        parameters = trained.case.parameters
        anchors = Anchors(parameters, np.array([patch.center for patch in trained.patches]))
        self._remoteness = Recorded(lambda values: [anchors.remoteness(values)], [(1, len(parameters.names))])
        self._patches = [cache(partial(_Patch, trained, patch, tol)) for patch in trained.patches]

    def answer(self, values: Array) -> OneAnswer:
        """Return the nearest patch's answer at the parameters `values` (1, m)."""
        return self._patches[self._remoteness(values[0]).argmin()]().answer(values)
