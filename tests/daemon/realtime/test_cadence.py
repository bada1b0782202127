"""When a frame goes without its own assessment, in simulated time."""

import pytest

from gridmargin.daemon.realtime.cadence import Cadence


def hurried_share(cadence, start, rate, cost_s, frames=100):
    hurried = []
    for frame in range(frames):
        now = start + frame / rate
        hurried.append(cadence.is_hurried(now, now))
        if not hurried[-1] or cadence.is_due(now):
            cadence.assessed(now, cost_s)
    return sum(hurried[frames // 2 :]) / (frames / 2)


@pytest.mark.parametrize(
    ("rate", "cost_s", "share"), [(0.5, 0.3, 0), (30, 0.02, 0), (60, 0.02, 1), (60, 0.002, 0)]
)
def test_frames_are_hurried_only_where_an_assessment_does_not_fit(rate, cost_s, share):
    assert hurried_share(Cadence(), 0, rate, cost_s) == share


def test_a_slow_first_frame_and_a_stream_that_stops_are_soon_forgotten():
    cadence = Cadence()
    cadence.assessed(0, 1.0)
    assert hurried_share(cadence, 0, 30, 0.01, frames=400) == 0
    assert hurried_share(cadence, 20, 120, 0.01) == 1
    assert not cadence.is_hurried(23, 23)
