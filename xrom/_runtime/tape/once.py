"""Functions of a few small arrays, run in one compiled call. NumPy would spend its time between its own calls."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Array
from .recording import Tape


class Recorded:
    """A function of float64 arrays with fixed shapes, whose results lie end to end in one vector."""

    def __init__(self, function: Callable[..., Sequence[Array]], shapes: Sequence[tuple[int, ...]]) -> None:
        """Record a `function` that takes arrays of these `shapes`, and returns several."""
        from .replay import replay_once

        tape = Tape()
        results = function(*map(tape.arguments, shapes))
        self._program = tape.program(results)
        self._replay = replay_once
        ends = np.cumsum([math.prod(np.shape(result)) for result in results]).tolist()
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]  # of each result

    def __call__(self, arguments: Array) -> Array:
        """Return the results, from the entries of all the `arguments` in one vector."""
        program = self._program
        results = np.empty(program.results)
        self._replay(program.code, program.constants, arguments, results)
        return results
