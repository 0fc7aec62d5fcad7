"""The posterior density on a window of the unit box, from a Chebyshev series of the model's predictions there."""

from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from ..._errors import XromError
from ..._numerics.chebyshev import Series, chebyshev_points, fit_series
from ..._types import Array
from .experiment import Experiment, Whitener

_SAMPLES = (256, 1024)  # for up to three parameters, and for more
_MOST_ANSWERS = 100_000  # for one window, unless the samples would be too few
_MOST_TERMS = 200
_AIM = 0.1  # of a cell's uncertainty
_GRID = np.linspace(0, 1, 2049)
_TRIALS = 4096
_STARTS = 12
_APART = 0.15  # of the window, between starts
_PLAUSIBLE = 20  # how much more than the best fit's chi-square another's may be
_STEP = 1e-6


class Posterior:
    """The density of the fitted parameters, at *places*: shares of a `window` (2, parameters) of the unit box."""

    def __init__(self, experiment: Experiment, priors: list[Any], window: Array, random: np.random.Generator) -> None:
        self._experiment = experiment
        self._random = random
        self.window = window
        self.size = window.shape[1]
        box = experiment.box
        values = box.values(self.units(_GRID[:, None]))
        logarithms = [
            prior.logpdf(own.clip(*prior.support())) for prior, own in zip(priors, values[:, box.free].T, strict=True)
        ]
        self._log_priors = np.array(logarithms) - np.max(logarithms, axis=1, keepdims=True)
        self._log_stretches = np.log([box.slopes(point) for point in values]).T

    def units(self, places: Array) -> Array:
        """Return some `places` (..., parameters) as points of the whole unit box."""
        return self.window[0] + places * (self.window[1] - self.window[0])

    def fit(self, systematic: Array) -> Array:
        """Fit the predictions, for cells with these `systematic` errors. Return the series' own errors (cells,)."""
        experiment = self._experiment
        count = _SAMPLES[self.size > 3]
        while count > 16 * self.size and count * experiment.point_count > _MOST_ANSWERS:
            count //= 2
        places = chebyshev_points(qmc.Sobol(self.size, rng=self._random).random(count))
        values = experiment.predict(self.units(places), checked=False).values
        solved = np.isfinite(values).all(axis=1)
        if solved.sum() < count / 8:
            raise XromError("The model has too few answers at the table's operating points. Train it further.")
        allowed = _AIM * np.hypot(experiment.measurements.sigmas, systematic)
        most = min(_MOST_TERMS, solved.sum() // 3)
        self._series: Series
        self._series, residuals = fit_series(places[solved], values[solved], allowed, most)
        errors = np.sqrt((residuals**2).sum(axis=0) / (solved.sum() - len(self._series.degrees)))
        self.allow_for(np.hypot(systematic, errors))
        return errors

    def allow_for(self, systematic: Array) -> None:
        """Take these as the `systematic` errors (cells,)."""
        self.whitener: Whitener = self._experiment.whitener(systematic)

    def predictions(self, places: Array) -> Array:
        """Return the series' predictions (B, cells)."""
        return self._series(places)

    def misfits(self, places: Array) -> Array:
        """Return the whitened residuals (B, cells)."""
        return self.whitener(self._experiment.measurements.values - self._series(places))

    def _tabulated(self, table: Array, places: Array) -> Array:
        return np.column_stack([np.interp(own, _GRID, row) for own, row in zip(places.T, table, strict=True)])

    def log_density(self, places: Array) -> Array:
        """Return the logarithm of the density (B,) of the places themselves, up to a constant."""
        misfits = self.misfits(places)
        prior = self._tabulated(self._log_priors + self._log_stretches, places).sum(axis=1)
        is_inside = ((places >= 0) & (places <= 1)).all(axis=1)
        return np.where(is_inside, np.nan_to_num(prior - np.vecdot(misfits, misfits) / 2, nan=-np.inf), -np.inf)

    def _residuals(self, places: Array) -> Array:
        """Return numbers whose squares add up to a constant less twice the log density of the parameters."""
        return np.hstack([self.misfits(places), np.sqrt(1 - 2 * self._tabulated(self._log_priors, places))])

    def slopes(self, place: Array, *, with_priors: bool = False) -> Array:
        """Return the derivatives (cells, parameters) of the whitened residuals at one `place`."""
        steps = np.where(place < 0.5, _STEP, -_STEP)
        table = (self._residuals if with_priors else self.misfits)(np.vstack([place, place + np.diag(steps)]))
        return (table[1:] - table[0]).T / steps

    def modes(self, guesses: Array) -> Array:
        """Return the best fit, and then any other local ones that are nearly as good: (modes, parameters).

        The searches start from some `guesses`, and from the best of many samples that are well apart.
        """
        trials = qmc.Sobol(self.size, rng=self._random).random(_TRIALS)
        left = trials[np.argsort(np.linalg.norm(self._residuals(trials), axis=1))]
        starts = list(guesses.clip(0, 1))
        while len(left) and len(starts) < _STARTS:
            starts.append(left[0])
            left = left[abs(left - left[0]).max(axis=1) > _APART]
        found = [
            optimize.least_squares(
                lambda place: self._residuals(place[None])[0],
                start,
                jac=lambda place: self.slopes(place, with_priors=True),
                bounds=(0, 1),
                max_nfev=60,
            )
            for start in starts
        ]
        found.sort(key=lambda one: one.cost)
        modes = list[Array]()
        for one in found:
            is_new = all(abs(one.x - mode).max() > 1e-3 for mode in modes)
            if is_new and 2 * (one.cost - found[0].cost) < _PLAUSIBLE:
                modes.append(one.x)
        return np.array(modes)

    def scatter(self, mode: Array, count: int) -> Array:
        """Return `count` places around a `mode`, about as widely as the density is spread there."""
        slopes = self.slopes(mode)
        root = np.linalg.cholesky(np.linalg.inv(slopes.T @ slopes + 12 * np.eye(self.size)) + 1e-18 * np.eye(self.size))
        moves = self._random.standard_normal((count, self.size)) @ root.T
        least = self.log_density(mode[None])[0] - 2 * (self.size + 3)
        for _ in range(20):  # A curved valley is shorter than its tangent.
            places = 1 - abs(1 - abs(mode + moves))
            is_far = ~(self.log_density(places) > least)
            moves[is_far] /= 2
        return places
