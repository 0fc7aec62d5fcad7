"""The compact fit of a model's outputs. It grows until fresh samples find nothing wrong with it."""

import time
from typing import NamedTuple

import numpy as np

from .._errors import XromError
from .._numerics.chebyshev import Series, fit_series
from .._runtime.progress import Report
from .._types import Array
from .gaps import Gaps, gaps_around
from .samples import Samples, Source

_FIRST_SAMPLES = 1024
_MOST_SAMPLES = 32768  # that are fitted
_MOST_CHECKED = 8192
_MOST_TERMS = 2400
_SAMPLES_FOR_EACH_TERM = 6
_AIM = 0.35  # of the tolerance, on the fitted samples. Others do worse.
_SAFE = 0.7  # of the tolerance, on the fresh samples. Beyond that the fit goes on while it gains.
_LEAST_GAIN = 0.8
_MOST_SHARPENED = 256  # samples at a time
_MOST_BORDERLINE = 0.003  # of the samples. Such answers are scattered, so gaps cannot hold them all.
_ON_A_RIM = 1024  # samples
_MOST_RIMS = 6
_NEIGHBOURS = (4, 8, 16, 32, 64)  # The gaps widen each time that a fresh sample is wrongly vouched for.


class Check(NamedTuple):
    """What some fresh samples showed of a fit, where it vouches for them."""

    samples: Samples
    vouched: Array  # (B,)
    errors: Array  # (B, outputs): relative to the outputs' scales; zero where it is not vouched for

    @property
    def worst(self) -> float:
        """The largest error of any output."""
        return float(self.errors.max(initial=0))

    @property
    def borderline(self) -> int:
        """The number of samples that are vouched for, though the model's own estimate is a little too large."""
        return int((self.vouched & self.samples.borderline).sum())

    @property
    def has_leaks(self) -> bool:
        """Whether the gaps fail to hold the samples that are not ok."""
        not_ok = (self.vouched & ~self.samples.ok).sum()
        return bool(not_ok > self.borderline or self.borderline > _MOST_BORDERLINE * len(self.vouched))

    def passes(self, tol: float) -> bool:
        """Return whether there was anything to check, and all of it was right."""
        return bool(self.vouched.any() and self.worst <= tol and not self.has_leaks)


class Fit(NamedTuple):
    """A series for the outputs, where it does not hold, and the check of the rest."""

    series: Series
    gaps: Gaps
    check: Check
    errors: Array  # (outputs,): the worst before any gaps were left for the fit's own sake
    met: bool  # whether it is within the tolerance wherever the model's answers are safely ok


class _Fitter:
    """The samples so far, and what is fitted to them."""

    def __init__(self, source: Source, tol: float) -> None:
        self._source = source
        self._tol = tol
        self._scales = np.maximum(source.answerer.checker.output_scales, np.finfo(float).tiny ** 0.5)
        self.samples = source.samples(source.draw(_FIRST_SAMPLES))
        self._series: Series | None = None
        self._widenings = 0
        if not self.samples.ok.any():
            raise XromError(
                f"None of {_FIRST_SAMPLES:,} answers is ok, so there is nothing to export. Train the model further."
            )

    def _errors(self, series: Series, samples: Samples) -> Array:
        """Return a series' errors (B, outputs) at the samples that have usable answers."""
        return np.where(samples.are_bad[:, None], 0, abs(series(samples.units) - samples.outputs) / self._scales)

    def _fresh(self, series: Series, values: Array) -> tuple[Samples, Array]:
        """Return the answers at the parameters `values`, and a series' errors there. They then join the others.

        A quick answer may itself be off by the whole tolerance. So where the two disagree most, it is made sharper.
        """
        fresh = self._source.samples(values)
        worst = self._errors(series, fresh).max(axis=1, initial=0)
        rows = np.argsort(-worst)[: min(_MOST_SHARPENED, np.count_nonzero(worst > _AIM * self._tol))]
        self._source.sharpen(fresh, rows)
        self.samples = self.samples.joined(fresh)
        return fresh, self._errors(series, fresh)

    def look_closer(self, series: Series, check: Check) -> None:
        """Add samples near those that did worst in a `check`. Least squares would pay small places little heed."""
        worst = check.errors.max(axis=1, initial=0)
        is_bad = (worst > 0.5 * max(check.worst, self._tol)) | (check.vouched & ~check.samples.ok)
        if is_bad.any():
            count = min(len(worst) // 4, 64 * is_bad.sum())
            self._fresh(series, self._source.near(check.samples.units[is_bad], count))

    def series(self) -> Series:
        """Return a series for all the samples that are ok, which goes on from the last."""
        units, outputs, _, ok, _ = self.samples
        most = min(_MOST_TERMS, 1 + ok.sum() // _SAMPLES_FOR_EACH_TERM)
        self._series, _ = fit_series(units[ok], outputs[ok], _AIM * self._tol * self._scales, most, self._series)
        return self._series

    def gaps(self, inaccurate: Series | None = None) -> Gaps:
        """Return gaps around the samples that are not ok, and those at which a series is nearly `inaccurate`.

        A bad region that reaches out of the gaps crosses their rim. So they grow until samples there are good.
        """
        for _ in range(_MOST_RIMS):
            gaps = self._gaps_so_far(inaccurate)
            if not self.samples.are_bad.any() or not len(values := self._source.around(gaps, _ON_A_RIM)):
                return gaps
            rim = self._source.samples(values)
            if not rim.are_bad.any():
                return gaps
            self.samples = self.samples.joined(rim.at(rim.are_bad))  # The good ones would draw the gaps in again.
        return self._gaps_so_far(inaccurate)

    def _gaps_so_far(self, inaccurate: Series | None) -> Gaps:
        is_bad = ~self.samples.ok
        if inaccurate is not None:
            is_bad |= (self._errors(inaccurate, self.samples) > _SAFE * self._tol).any(axis=1)
        return gaps_around(self.samples.units, is_bad, _NEIGHBOURS[min(self._widenings, len(_NEIGHBOURS) - 1)])

    def check(self, series: Series, gaps: Gaps, *, widen_if_inaccurate: bool = False) -> Check:
        """Return the check of a fit on fresh samples."""
        fresh, errors = self._fresh(series, self._source.draw(min(len(self.samples.ok), _MOST_CHECKED)))
        vouched = ~gaps.hold(fresh.units)
        check = Check(fresh, vouched, np.where(vouched[:, None], errors, 0))
        self._widenings += check.has_leaks or (widen_if_inaccurate and check.worst > self._tol)
        return check


def fit_outputs(source: Source, tol: float, max_time: float, report: Report) -> Fit:
    """Return a fit of a model's outputs, which vouches only for what a check on fresh samples has borne out.

    No new round of samples starts if it would end after `max_time`, in seconds.
    """
    deadline = time.monotonic() + max_time
    report("sampling the box", None)
    fitter = _Fitter(source, tol)
    last = np.inf
    while True:
        start = time.monotonic()
        report(f"fitting {len(fitter.samples.ok):,} answers", None)
        is_last = len(fitter.samples.ok) >= _MOST_SAMPLES
        series = fitter.series()
        gaps = fitter.gaps()
        check = fitter.check(series, gaps)
        is_last |= time.monotonic() + 2 * (time.monotonic() - start) > deadline
        is_full = len(series.degrees) >= _MOST_TERMS
        has_stalled = check.worst > _LEAST_GAIN * last
        errors = check.errors.max(axis=0)
        if check.passes(tol) and (check.worst <= _SAFE * tol or has_stalled or is_full or is_last):
            return Fit(series, gaps, check, errors, met=True)
        if is_last or (is_full and check.worst > 3 * tol):
            break
        last = check.worst
        fitter.look_closer(series, check)

    is_accurate = check.worst <= tol
    for _ in _NEIGHBOURS:
        report("finding where the fit does not hold", None)
        gaps = fitter.gaps(None if is_accurate else series)
        check = fitter.check(series, gaps, widen_if_inaccurate=True)
        errors = np.maximum(errors, check.errors.max(axis=0))
        is_accurate &= check.worst <= tol
        if check.passes(tol):
            return Fit(series, gaps, check, errors, met=is_accurate)
        if time.monotonic() > deadline or not check.vouched.any():
            break
    nowhere = Check(check.samples, np.zeros_like(check.vouched), np.zeros_like(check.errors))
    return Fit(series, Gaps.everywhere(series.degrees.shape[1]), nowhere, errors, met=False)
