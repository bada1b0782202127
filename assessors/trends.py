"""The rate at which each of many margins shrinks, where that is more than noise.

Frames are averaged in blocks, because successive estimates share most of their measurements and so of
their noise. A straight line is fitted to the last blocks, and judged by their own scatter about it.
"""

import numpy as np

from gridmargin.grid.arrays import Floats

_BLOCK_S = 2.5
# After a longer silence, what came before says nothing about the present trend.
_LONGEST_GAP_S = 30.0
# Blocks in a fit, and the least t statistic: Student's value for a chance of 1e-6. The shortest fit that is
# significant counts, so a fast trend shows in 15 s and a faint one in a minute.
_FITS = ((6, 41.6), (12, 9.75), (24, 6.4))
# Each half of a fit must show this share of its slope. A single step leaves at least one half flat.
_LEAST_SHARE = 1 / 3
# pu per second: under this, a noiseless trend is the solver's rounding.
_LEAST_RATE = 1e-7


class Trends:
    """`rate` is positive where a value falls significantly, and 0 elsewhere."""

    def __init__(self, size: int) -> None:
        self.rate: Floats = np.zeros(size)
        self._blocks: list[Floats] = []
        self._times: list[float] = []
        self._sum, self._time_sum, self._samples = np.zeros(size), 0.0, 0
        self._opened_s = self._last_s = np.nan

    def observe(self, values: Floats, now_s: float) -> None:
        """Take one frame."""
        if not 0 <= now_s - self._last_s <= _LONGEST_GAP_S:
            self._blocks, self._times, self.rate = [], [], np.zeros(len(values))
            self._open(now_s)
        elif now_s - self._opened_s >= _BLOCK_S:
            kept = 1 - _FITS[-1][0]
            self._blocks = [*self._blocks[kept:], self._sum / self._samples]
            self._times = [*self._times[kept:], self._opened_s + self._time_sum / self._samples]
            self._open(now_s)
            self._fit()
        self._sum += values
        self._time_sum += now_s - self._opened_s
        self._samples += 1
        self._last_s = now_s

    def _open(self, now_s: float) -> None:
        self._sum[:], self._time_sum, self._samples, self._opened_s = 0, 0.0, 0, now_s

    def _fit(self) -> None:
        values, times = np.array(self._blocks), np.array(self._times)
        values -= self._blocks[-1]
        self.rate = np.zeros(values.shape[1])
        for blocks, least_t in reversed(_FITS):
            if blocks <= len(times):
                rate = _significant_fall(times[-blocks:], values[-blocks:], least_t)
                self.rate = np.where(rate > 0, rate, self.rate)


def _fall(times: Floats, values: Floats) -> Floats:
    centred = times - times.mean()
    return np.asarray(-centred @ values / (centred @ centred))


def _significant_fall(times: Floats, values: Floats, least_t: float) -> Floats:
    count, half, centred = len(times), len(times) // 2, times - times.mean()
    fall = _fall(times, values)
    explained = fall**2 * (centred @ centred)
    scatter = np.einsum("ij,ij->j", values, values) - values.sum(axis=0) ** 2 / count - explained
    chosen = np.flatnonzero((fall > _LEAST_RATE) & (explained * (count - 2) > least_t**2 * scatter))
    values, least = values[:, chosen], _LEAST_SHARE * fall[chosen]
    # Second differences of white noise have six times its variance, and a median size of 0.674 of theirs.
    noise = np.median(np.abs(np.diff(values, 2, axis=0)), axis=0) / (0.674 * np.sqrt(6))
    going_on = values[-3] - values[-1] > least * (times[-1] - times[-3]) - 4 * noise
    # A scan that is slower than the blocks repeats its noise in them, which leaves fewer independent ones.
    residual = values - values.mean(axis=0) + np.outer(centred, fall[chosen])
    squares = (residual**2).sum(axis=0)
    alike = np.clip((residual[1:] * residual[:-1]).sum(axis=0) / np.maximum(squares, 1e-300), 0, 0.6)
    sure = explained[chosen] * (count - 2) * (1 - alike) > least_t**2 * squares * (1 + alike)
    steady = (_fall(times[:half], values[:half]) > least) & (_fall(times[half:], values[half:]) > least)
    rate = np.zeros(len(fall))
    rate[chosen] = fall[chosen] * (sure & steady & going_on)
    return rate
