"""Markov chains on a posterior density, by emcee, and whether they agree."""

from typing import NamedTuple

import emcee
import numpy as np

from ..._types import Array
from .posterior import Posterior

CHAINS = 4
AGREEMENT = 1.05  # the largest split R-hat of chains that agree
_AIM = 1.01
_LEAST_WALKERS = 32
_MOST_DOUBLINGS = 3


class Chains(NamedTuple):
    """The second halves of some independent chains."""

    places: Array  # (chains, steps, walkers, parameters)

    def disagreements(self) -> Array:
        """Return each parameter's split R-hat: how much wider all the samples are than those of half a chain."""
        chains, steps, _, size = self.places.shape
        halves = self.places[:, : steps // 2 * 2].reshape(2 * chains, -1, size)
        within = halves.var(axis=1).mean(axis=0)
        return np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / (within + 1e-300))

    def flat(self) -> Array:
        """Return all the places: (samples, parameters)."""
        return self.places.reshape(-1, self.places.shape[-1])


def run_chains(posterior: Posterior, modes: Array, steps: int, random: np.random.Generator, *, settle: bool) -> Chains:
    """Return chains of so many `steps`, which start at the `modes` in turn. To `settle`, they go on until they agree.

    Each is an ensemble of walkers, which moves by differential evolution and by stretches.
    """
    walkers = max(_LEAST_WALKERS, 4 * posterior.size)
    samplers = []
    for number in range(CHAINS):
        moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
        sampler = emcee.EnsembleSampler(walkers, posterior.size, posterior.log_density, moves=moves, vectorize=True)
        sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
        sampler.run_mcmc(posterior.scatter(modes[number % len(modes)], walkers), steps, skip_initial_state_check=True)
        samplers.append(sampler)

    def so_far() -> Chains:
        return Chains(np.array([sampler.get_chain(discard=sampler.iteration // 2) for sampler in samplers]))

    for _ in range(_MOST_DOUBLINGS * settle):
        if so_far().disagreements().max() <= _AIM:
            break
        for sampler in samplers:
            sampler.run_mcmc(None, sampler.iteration, skip_initial_state_check=True)
    return so_far()
