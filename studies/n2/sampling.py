"""A sample of pairs, drawn without replacement and with unequal odds, and the unbiased mean that it gives.

mean(cost) = mean(forecast) + Σ (cost − forecast) / odds / N

holds in expectation for any forecast and any odds above zero (Horvitz and Thompson). The better the forecast,
and the nearer the odds to the size of its errors, the less the variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gridmargin.grid.arrays import Floats, Ints

_CERTAIN_SHARE = 0.1  # of the sample goes to the pairs that are forecast to be worst, so that they are found
# The odds go with the root of these terms, each over its own mean: the singles' sum, their geometric mean,
# the doubt of the forecast, and a constant. The weights were chosen on seven PGLib cases of 14 to 118 buses.
_WEIGHTS = (1.0, 1.0, 3.0, 0.1)


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each pair, what it is expected to add to the cost, and how far the estimates of that differ."""

    cost: Floats
    doubt: Floats
    importance: Floats


def forecast_of(singles: Floats, added: Floats) -> Forecast:
    """From what each outage adds alone, and what each j is estimated to add after each i, or NaN.

    Pairs are in the order of `np.triu_indices`.
    """
    first, second = np.triu_indices(len(singles), 1)
    one, other = singles[first], singles[second]
    orders = one + added[first, second], other + added[second, first]
    # Each order relieves one flow only, so the dearer of the two is the nearer.
    cost = np.fmax(*orders)
    cost = np.where(np.isnan(cost), one + other, cost)
    doubt = np.nan_to_num(np.abs(orders[0] - orders[1])) + np.abs(cost - one - other)
    terms = (np.abs(one) + np.abs(other), np.sqrt(np.abs(one * other)), doubt, np.ones(len(cost)))
    # A millionth of a unit of money is rounding, and no reason to prefer a pair.
    weighted = [weight * term / max(term.mean(), 1e-6) for weight, term in zip(_WEIGHTS, terms, strict=True)]
    return Forecast(cost, doubt, np.sqrt(np.sum(weighted, axis=0)))


def odds_of(forecast: Forecast, count: int) -> Floats:
    """Each pair's chance to be among `count`, which is fewer than all: by importance, but at most 1."""
    certain = np.argsort(-forecast.cost, kind="stable")[: int(_CERTAIN_SHARE * count)]
    size, count = forecast.importance.copy(), count - len(certain)
    size[certain] = 0
    largest = np.sort(size)[::-1]
    rest = np.cumsum(largest[::-1])[::-1][:count]
    capped = int(np.argmax((count - np.arange(count)) * largest[:count] < rest))
    odds: Floats = np.minimum(size * (count - capped) / rest[capped], 1)
    odds[certain] = 1
    return odds


def draw(odds: Floats, seed: int) -> Ints:
    """Lay the odds end to end in a random order, and take the pairs at equal steps from a random start."""
    random = np.random.default_rng(seed)
    order = random.permutation(np.flatnonzero(odds < 1))
    ends = np.cumsum(odds[order])
    steps = random.random() + np.arange(round(ends[-1]))
    drawn = order[np.minimum(np.searchsorted(ends, steps), len(order) - 1)]
    return np.union1d(np.flatnonzero(odds >= 1), drawn)


class SampleMean:
    """The mean of (value − forecast) over all pairs, and its variance, from sampled pairs as they come."""

    def __init__(self, pairs: int) -> None:
        self._pairs, self._random, self._unsure = pairs, 0, 0.0
        self.mean, self._sum, self._squares = np.zeros(1), np.zeros(1), np.zeros(1)

    def add(self, error: Floats, odds: float) -> None:
        """Take one pair's errors."""
        term = error / (odds * self._pairs)
        self.mean = self.mean + term
        self._random, self._unsure = self._random + (odds < 1), self._unsure + 1 - odds
        self._sum, self._squares = self._sum + (1 - odds) * term, self._squares + (1 - odds) * term**2

    def variance(self) -> Floats:
        """By Hájek's formula, in which a certain pair adds nothing."""
        if self._random < 2:
            return np.zeros(len(self.mean))
        spread: Floats = np.maximum(self._squares - self._sum**2 / self._unsure, 0)
        return spread * self._random / (self._random - 1)


def interval(forecast: Forecast, odds: Floats, sample: Ints, costs: Floats) -> tuple[float, float, float]:
    """The estimate of the mean of what the pairs add, and the ends of its 95 % interval.

    The errors are rare, large and mostly of one sign, and a sample that has none of them looks certain. So
    Student's interval is widened twice: by one pair that is wholly misjudged, and on each side by the largest
    error that the sample has there.
    """
    errors, chance = costs - forecast.cost[sample], odds[sample]
    correction = SampleMean(len(odds))
    for error, each in zip(errors[:, None], chance.tolist(), strict=True):
        correction.add(error, each)
    estimate, drawn = float(forecast.cost.mean() + correction.mean[0]), max(int((chance < 1).sum()), 2)
    unseen = np.mean((1 - odds) * (np.abs(forecast.cost) / 2 + 2 * forecast.doubt)) / drawn
    half = float(stdtrit(drawn - 1, 0.975) * np.sqrt(correction.variance()[0] + unseen**2))
    terms = (1 - chance) * errors / (chance * len(odds))
    return (
        estimate,
        estimate - half + float(terms.min(initial=0)),
        estimate + half + float(terms.max(initial=0)),
    )
