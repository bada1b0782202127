"""Telling a real event from bad data, when only some of the values have seen it yet."""

from dataclasses import replace

import numpy as np

from gridmargin.estimators.bad_data.search_state import SearchState
from gridmargin.estimators.wls.problem import Voltages
from gridmargin.grid.arrays import Bools, Floats

# An event shows as fresh values this many sigmas from the last state, at two buses or more.
_EVENT_SIGMAS = 5.0
# It was an event if distrusting the older values leaves no more than this share of the misfit.
_EVENT_LEAVES = 0.5
# After this long (s), what has still not been measured again no longer holds up alerts.
_LONGEST_SETTLING_S = 5.0


class EventTracker:
    """Follows which points have been measured since the last event."""

    def __init__(self) -> None:
        self._age_s: Floats | None = None
        self._age_at_event_s = np.zeros(0)
        self.carried: Bools | None = None  # the points that this frame did not measure again
        self.outdated: Bools | None = None  # the points that date from before the event

    def advance(self, values: Floats, age_s: Floats | None, elapsed_s: float) -> None:
        """Take the next frame. `elapsed_s` is the time since the last, or 0 if that is not known."""
        before, self._age_s = self._age_s, age_s
        if age_s is None or before is None:
            self.carried = self.outdated = None
            return
        # A value that is much younger than the last frame is new. The two are not on the same clock.
        self.carried = (age_s > elapsed_s / 2) & (age_s >= before) & ~np.isnan(values)
        if self.outdated is not None:
            still = self.outdated & self.carried
            self.outdated = still if still.any() else None

    def allow_for_event(self, search: SearchState, last: Voltages | None, *, switched: bool) -> None:
        """Where fresh values have moved together, or a breaker has, distrust the older values."""
        carried, measurements, before = self.carried, search.wls.measurements, search.frame
        if carried is None or not carried.any() or last is None:
            return
        if not switched:
            fresh = search.fit.problem.structure.in_use[: len(measurements)] & (
                measurements.gather(carried.astype(np.float64), np.maximum, 1.0) == 0
            )
            moved = search.wls.misfit_at(search.fit, last)[: len(measurements)] > _EVENT_SIGMAS
            if len(np.unique(measurements.bus[fresh & moved])) < 2:
                return
        spoilt = search.fit
        search.frame = replace(before, outdated=carried)
        search.refit(last)
        noise = search.fit.problem.structure.degrees_of_freedom
        if search.fit.converged and search.fit.objective - noise < _EVENT_LEAVES * (spoilt.objective - noise):
            self._mark_event()
        else:
            search.frame = before
            search.refit(last)

    def _mark_event(self) -> None:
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
