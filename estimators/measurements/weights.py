"""How wrong each reading may be. A row's weight is the inverse of that variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.points import Kind, PointList

# Where a power or a current has no sigma, as shares of its reading: the fixed error of a chain of class 0.5
# instrument transformers and a transducer, and what an unstated dead band of 0.5 % adds from scan to scan.
_GAIN_OF_A_FLOW, _NOISE_OF_A_FLOW = 0.01, 0.003
# This share of a voltage's default sigma is its transformer's ratio error, and the rest is noise.
_FIXED_PART_OF_A_VOLTAGE = 0.93
_LARGEST_VARIANCE = 1e8  # of a reading that is absurd, or infinite


def least_sigma(points: PointList) -> Floats:
    """Each point's sigma when it reads nothing, in solver units."""
    return points.sigma * np.abs(points.per_unit)


@dataclass(frozen=True, eq=False)
class MeterAccuracy:
    """Variances by point, in solver units. Noise is new in each scan; a bias stays, and never averages out.

    The shares are variances too: they multiply the squared reading.
    """

    noise: Floats
    noise_share: Floats
    bias: Floats
    bias_share: Floats

    def variance(self, values: Floats) -> Floats:
        """Of the whole error of these readings."""
        fixed, share = self._whole
        if share is None:
            return fixed
        variance = values * values
        variance *= share
        np.fmax(variance, 0, out=variance)  # a missing reading is NaN
        variance += fixed
        return np.minimum(variance, _LARGEST_VARIANCE, out=variance)

    def noise_variance(self, values: Floats) -> Floats:
        """Of their noise alone."""
        return np.minimum(self.noise + np.fmax(self.noise_share * values**2, 0), _LARGEST_VARIANCE)

    @cached_property
    def _whole(self) -> tuple[Floats, Floats | None]:
        share = self.noise_share + self.bias_share
        return self.noise + self.bias, share if share.any() else None


def stated_accuracy(points: PointList) -> MeterAccuracy:
    """What the point list says. A point of which it says nothing is an ordinary meter."""
    unstated = ~points.has_sigma & np.isnan(points.accuracy)
    flow = unstated & np.isin(points.kind, (Kind.P, Kind.Q, Kind.IM))
    fixed_part = _FIXED_PART_OF_A_VOLTAGE**2 * (unstated & (points.kind == Kind.VM))
    variance = least_sigma(points) ** 2
    # A change that is not reported may lie anywhere inside the dead band.
    unreported = (points.deadband * points.per_unit) ** 2 / 3
    return MeterAccuracy(
        noise=variance * (1 - fixed_part) + unreported,
        noise_share=np.where(flow, _NOISE_OF_A_FLOW**2, 0.0),
        bias=variance * fixed_part,
        bias_share=np.nan_to_num(points.accuracy) ** 2 + _GAIN_OF_A_FLOW**2 * flow,
    )
