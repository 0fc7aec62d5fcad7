"""Newton's method for one sample in a narrow patch, and that patch's results, compiled by Numba."""

import numpy as np

from .._runtime.compiling import compiled
from .._types import Array


@compiled
def _weighted_sum(weights: Array, terms: Array, total: Array) -> None:
    """Write the sum of the rows of `terms`, with their `weights`. Three at a time save two passes over the `total`."""
    total[:] = 0
    whole = len(weights) - len(weights) % 3
    for term in range(0, whole, 3):
        for i in range(len(total)):
            total[i] += (
                weights[term] * terms[term, i]
                + weights[term + 1] * terms[term + 1, i]
                + weights[term + 2] * terms[term + 2, i]
            )
    for term in range(whole, len(weights)):
        for i in range(len(total)):
            total[i] += weights[term] * terms[term, i]


@compiled
def _eliminate(columns: Array, vector: Array) -> None:
    """Solve the matrix with these `columns` against a `vector`, in place and with no pivoting."""
    n = len(vector)
    for pivot in range(n):
        multipliers = columns[pivot, pivot + 1 :]
        inverse = 1 / columns[pivot, pivot]
        for i in range(len(multipliers)):
            multipliers[i] *= inverse
            vector[pivot + 1 + i] -= multipliers[i] * vector[pivot]
        for j in range(pivot + 1, n):
            factor = columns[j, pivot]
            for i in range(pivot + 1, n):
                columns[j, np.uint64(i)] -= factor * columns[pivot, np.uint64(i)]
    for pivot in range(n - 1, -1, -1):
        vector[pivot] /= columns[pivot, pivot]
        for i in range(pivot):
            vector[i] -= vector[pivot] * columns[pivot, i]


@compiled
def newton(terms: Array, load: Array, viscosity: Array, force: Array, c: Array, last_step: float, limit: int) -> int:
    """Improve the modes' coefficients at the end of `c`. Return the number of steps, or minus that if it fails.

    `terms` (viscosity terms + 1 + size, size * modes) are those of the residual's derivative by c, by columns. Their
    weights are the `viscosity`'s, then 1, and then c. `load` is (force terms, modes).
    """
    size = len(c)
    modes = load.shape[1]
    linear = np.empty(size * modes)
    convective = np.empty(size * modes)
    step = np.empty(modes)
    _weighted_sum(np.append(viscosity, 1.0), terms, linear)
    for number in range(1, limit + 1):
        _weighted_sum(c, terms[len(viscosity) + 1 :], convective)
        _weighted_sum(force, load, step)
        for j in range(size):
            for i in range(modes):
                entry = np.uint64(j * modes + i)
                step[i] += (linear[entry] + convective[entry] / 2) * c[j]  # The convection is quadratic in c.
                convective[entry] += linear[entry]
        _eliminate(convective.reshape(size, modes)[size - modes :], step)
        change = 0.0
        for i in range(modes):
            c[size - modes + i] -= step[i]
            change += step[i] ** 2
        if change <= last_step**2 * np.sum(c * c):
            return number
    return -limit


@compiled
def form_values(quadratic: Array, others: Array, viscosity: Array, force: Array, c: Array, values: Array) -> None:
    """Write the `values` of some forms. `quadratic` is (pairs, rows), and `others` are their `linear_terms`."""
    size = len(c)
    products = np.empty(len(quadratic))
    factors = np.empty(len(others))
    pair = 0
    for i in range(size):
        for j in range(i + 1):
            products[pair] = c[i] * c[j]
            pair += 1
        for term in range(len(viscosity)):
            factors[term * size + i] = viscosity[term] * c[i]
        factors[len(viscosity) * size + i] = c[i]
    factors[len(factors) - len(force) :] = force
    of_others = np.empty(len(values))
    _weighted_sum(products, quadratic, values)
    _weighted_sum(factors, others, of_others)
    values += of_others
