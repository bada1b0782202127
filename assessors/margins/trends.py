"""The rate at which each of many margins shrinks, where that is more than noise.

Frames are averaged in blocks, because successive estimates share most of their measurements and so of
their noise. A straight line is fitted to the last blocks. Thousands of margins are tested, so a trend must
stand out both from the blocks' own scatter and from the estimate's stated error.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gridmargin.grid.arrays import Bools, Floats, Ints

_BLOCK_S = 2.5
# After a longer silence, what came before says nothing about the present trend.
_LONGEST_GAP_S = 30.0
# Blocks in a fit, and the least t statistic: Student's value for a chance of 1e-6. The shortest fit that is
# significant counts, so a fast trend shows in 15 s and a faint one in a minute.
_FITS = ((6, 41.6), (12, 9.75), (24, 6.4))
_KEPT = _FITS[-1][0]
# A slow scan repeats its noise in several blocks, which flatters the t statistic. So the fall over a whole
# fit must also be this many standard deviations of one estimate.
_LEAST_SIGMAS = 6.0
# A trend that stands needs only this share of both, or one near the threshold would come and go.
_TO_STAY = 0.4
# Each half of a fit must show this share of its slope. A single step leaves at least one half flat.
_LEAST_SHARE = 1 / 3
# pu per second: under this, a noiseless trend is the solver's rounding.
_LEAST_RATE = 1e-7


class Trends:
    """`rate` is positive where a value falls significantly, and 0 elsewhere."""

    def __init__(self, size: int) -> None:
        self.rate: Floats = np.zeros(size)
        self._fit_blocks = np.zeros(size, np.int8)  # of the fit that gave each rate
        # What the last fits found falling, how fast, and the value from which it fell.
        self._falling: Ints = np.zeros(0, np.int64)
        self._fitted = self._fell_from = np.zeros(0)
        self._sum, self._time_sum, self._samples = np.zeros(size), 0.0, 0
        self._opened_s = self._last_s = np.nan
        # A ring of block means, each written twice so that the last few always lie side by side. They count
        # from the first one, which leaves single precision enough digits.
        self._blocks, self._times = np.empty((2 * _KEPT, size), np.float32), np.empty(2 * _KEPT)
        self._first, self._closed = np.zeros(size), 0

    def observe(self, values: Floats, now_s: float, deviation: Callable[[Ints], Floats | None]) -> None:
        """Take one frame. `deviation` gives the standard deviations of some of its values, if it has any."""
        if not 0 <= now_s - self._last_s <= _LONGEST_GAP_S:
            self._first, self._closed, self.rate = values.copy(), 0, np.zeros(len(values))
            self._falling, self._fitted, self._fell_from = self._falling[:0], self.rate[:0], self.rate[:0]
            self._open(now_s)
        elif now_s - self._opened_s >= _BLOCK_S:
            place = self._closed % _KEPT
            self._blocks[place::_KEPT] = self._sum / self._samples - self._first
            self._times[place::_KEPT] = self._opened_s + self._time_sum / self._samples
            self._closed += 1
            self._open(now_s)
            self._fit(place + _KEPT + 1, deviation)
        # A value that jumps back has no trend, though its block has yet to close.
        self.rate[self._falling] = self._fitted * (values[self._falling] < self._fell_from)
        self._sum += values
        self._time_sum += now_s - self._opened_s
        self._samples += 1
        self._last_s = now_s

    def _open(self, now_s: float) -> None:
        self._sum[:], self._time_sum, self._samples, self._opened_s = 0, 0.0, 0, now_s

    def _fit(self, end: int, deviation: Callable[[Ints], Floats | None]) -> None:
        self.rate[self._falling] = self._fitted
        standing = np.where(self.rate > 0, self._fit_blocks, 0)
        self.rate, fallen = np.zeros((2, len(self.rate)))
        for blocks, least_t in reversed(_FITS):
            if blocks <= self._closed:
                times = self._times[end - blocks : end]
                rate, significant = _falls(
                    times,
                    self._blocks[end - blocks : end],
                    np.where(standing == blocks, _TO_STAY, 1) * least_t,
                )
                self.rate = np.where(significant, rate, self.rate)
                self._fit_blocks[significant] = blocks
                fallen = np.maximum(fallen, significant * rate * (times[-1] - times[0]))
        falling = np.flatnonzero(self.rate)
        if len(falling) and (sigma := deviation(falling)) is not None:
            sigmas = np.where(standing[falling] > 0, _TO_STAY, 1) * _LEAST_SIGMAS
            self.rate[falling] *= fallen[falling] > sigmas * sigma
        self._falling, self._fitted = falling, self.rate[falling]
        self._fell_from = self._first[falling] + self._blocks[end - 1, falling] + fallen[falling]


def _falls(times: Floats, values: NDArray[np.float32], least_t: Floats) -> tuple[Floats, Bools]:
    """The least-squares rate of fall of each column, and whether it is significant and goes on."""
    count, half = len(times), len(times) // 2
    # Each row is a linear function of the blocks: the fall of all, of each half and of the last three.
    weights = np.zeros((5, count))
    for row, part in zip(
        weights, (slice(None), slice(half), slice(half, None), slice(-3, None)), strict=False
    ):
        centred = times[part] - times[part].mean()
        row[part] = -centred / (centred @ centred)
    weights[4] = 1 / count
    values = values - values[-1]
    fall, earlier, later, latest, mean = weights.astype(np.float32) @ values
    # The variance of each weighted sum, for unit noise in each block.
    spread = (weights**2).sum(axis=1).tolist()
    scatter = np.einsum("ij,ij->j", values, values) - count * mean**2 - fall**2 / spread[0]
    noise, least = np.sqrt(np.maximum(scatter, 0) / (count - 2)), _LEAST_SHARE * fall
    significant = fall > np.maximum(least_t * spread[0] ** 0.5 * noise, _LEAST_RATE)
    goes_on = latest > least - 2 * spread[3] ** 0.5 * noise
    return fall.astype(np.float64), significant & goes_on & (np.minimum(earlier, later) > least)
