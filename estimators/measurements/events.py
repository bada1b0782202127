"""Telling a real event from bad data, when only some of the values have seen it yet."""

import numpy as np

from gridmargin.grid.arrays import Bools, Floats

# After this long (s), what has still not been measured again no longer holds up alerts.
_LONGEST_SETTLING_S = 5.0


class EventTracker:
    """Follows which points have been measured since the last event."""

    def __init__(self) -> None:
        self._age_s: Floats | None = None
        self._age_at_event_s = np.zeros(0)
        self.carried: Bools | None = None  # the points that this frame did not measure again
        self.outdated: Bools | None = None  # the points that date from before the event

    def advance(self, values: Floats, age_s: Floats | None) -> None:
        """Take the next frame."""
        before, self._age_s = self._age_s, age_s
        if age_s is None or before is None:
            self.carried = self.outdated = None
            return
        self.carried = (age_s > 0) & (age_s >= before) & ~np.isnan(values)
        if self.outdated is not None:
            still = self.outdated & self.carried
            self.outdated = still if still.any() else None

    def mark_event(self) -> None:
        """Everything that this frame carried over dates from before an event."""
        assert self._age_s is not None
        if self.outdated is None:
            self._age_at_event_s = self._age_s
        self.outdated = self.carried

    @property
    def settling(self) -> bool:
        """Whether a recent event has yet to be seen by all points."""
        if self.outdated is None or self._age_s is None:
            return False
        return bool((self._age_s - self._age_at_event_s)[self.outdated].max() < _LONGEST_SETTLING_S)
