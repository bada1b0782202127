"""Whether a frame leaves the fast path time for a whole assessment before the next one comes."""

import math

# Of a frame's period. The rest is for the event loop, and for frames that cost more than most.
_USABLE_SHARE = 0.85
# When frames leave no time, whole assessments still come this often: well inside any useful on-delay.
_ASSESS_EVERY_S = 0.1
# Slow frames leave no time only on a very large grid. There it is every few frames, up to a limit.
_ASSESS_EVERY_FRAMES, _LONGEST_WAIT_S = 2, 2.0
_SMOOTHING = 0.1


class Cadence:
    """Learns the frames' period, and what a frame costs with its assessment. Times are monotonic."""

    def __init__(self) -> None:
        self._framed_at = self._assessed_at = -math.inf
        self._period_s, self._cost_s = math.inf, 0.0

    def is_hurried(self, framed_at: float, now: float) -> bool:
        """Call this once for each frame, as work on it starts."""
        gap_s, self._framed_at = framed_at - self._framed_at, framed_at
        if gap_s / 4 < self._period_s < 4 * gap_s:
            self._period_s += _SMOOTHING * (gap_s - self._period_s)
        else:
            self._period_s = gap_s  # the stream has started or stopped, so its old pace says nothing
        return now - framed_at + self._cost_s > _USABLE_SHARE * self._period_s

    def assessed(self, now: float, cost_s: float) -> None:
        """Note a frame that has had its whole assessment, at once or later. A rare slow one counts little."""
        self._cost_s += _SMOOTHING * (min(cost_s, 2 * self._cost_s or cost_s) - self._cost_s)
        self._assessed_at = now

    def is_due(self, now: float) -> bool:
        """Whether an assessment that was put off should now be made."""
        every_s = min(max(_ASSESS_EVERY_S, _ASSESS_EVERY_FRAMES * self._period_s), _LONGEST_WAIT_S)
        return now - self._assessed_at >= every_s
