"""How the solution of some equations, and what is read from it, change with one parameter.

With G(w, t) the residual of w when the parameter has moved by t, the solution's tangent w' solves

    d/dt G(w + t w', t) = 0   at t = 0.

That derivative is taken by finite differences, and the equation is solved with Newton's matrix at w. The same
differences then give the outputs' derivatives. This serves the full model and every reduced one, in any namespace.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from .._types import AnyArray

Problem = TypeVar("Problem")


class End(NamedTuple, Generic[Problem]):
    """One point of a finite difference. The derivative of f is the sum of `weight` times f, over all its ends."""

    problem: Problem  # the equations there
    length: AnyArray  # how far the parameter has moved: a number, or (B, 1) for a batch
    weight: AnyArray  # the same shape


def derivative(
    ends: Sequence[End[Problem]],
    function: Callable[[Problem, AnyArray], AnyArray],
    solution: AnyArray,
    tangent: AnyArray,
) -> AnyArray:
    """Return the derivative of a `function` of the equations and their unknowns, as the `solution` moves too."""
    terms = [end.weight * function(end.problem, solution + end.length * tangent) for end in ends]
    return sum(terms[1:], start=terms[0])


def tangents(
    ends: Sequence[End[Problem]],
    residual: Callable[[Problem, AnyArray], AnyArray],
    solve: Callable[[AnyArray], AnyArray],
    solution: AnyArray,
    passes: int = 1,
) -> list[AnyArray]:
    """Return the tangent of a `solution`, as it stands after each of some `passes`.

    `solve` applies the inverse of Newton's matrix. If it does so exactly, one pass is enough.
    """
    found = [0 * solution]
    for _ in range(passes):
        found.append(found[-1] - solve(derivative(ends, residual, solution, found[-1])))
    return found[1:]
