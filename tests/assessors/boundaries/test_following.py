"""A followed report against a whole assessment of the same state."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.assessors import BoundaryAssessor
from gridmargin.assessors.margins.tracking import TrackingAssessor
from tests.support.cases import matpower_grid
from tests.support.telemetry import solved, with_load, with_open


def by_limit(records):
    return {(each.kind, each.element): each for each in records}


@pytest.mark.parametrize(("first", "then"), [(1.0, 1.002), (1.0, 1.03), (1.03, 1.0)])
def test_violations_and_values_are_exact_and_distances_close(first, then):
    grid = matpower_grid("case1354pegase")
    tracker, later = TrackingAssessor(grid), solved(with_load(grid, then))
    before = tracker.track(solved(with_load(grid, first)), 50, (), 0.0)
    followed, whole = tracker.follow(later), BoundaryAssessor(grid).assess(later, 400)
    assert followed.violations == whole.violations
    assert (by_limit(before.violations).keys() == by_limit(whole.violations).keys()) == (
        abs(first - then) < 0.01
    )

    listed, exact = by_limit(followed.boundaries), by_limit(whole.boundaries)
    assert (
        listed.keys()
        == by_limit(before.boundaries + before.violations).keys() - by_limit(whole.violations).keys()
    )
    shared = listed.keys() & exact.keys()
    assert len(shared) >= 45
    assert [listed[key].value for key in shared] == pytest.approx([exact[key].value for key in shared])
    errors = [abs(listed[key].distance_mw / exact[key].distance_mw - 1) for key in shared]
    assert np.median(errors) < 2 * abs(first - then)


def test_another_network_is_not_followed():
    grid = matpower_grid("case39")
    tracker = TrackingAssessor(grid)
    assert tracker.follow(solved(grid)) is None
    tracker.track(solved(grid), 10, (), 0.0)
    rerated = replace(grid, branches=replace(grid.branches, rating_mva=grid.branches.rating_mva / 2))
    assert tracker.follow(solved(with_open(grid, [2]))) is None
    assert tracker.follow(solved(rerated)) is None
