import numpy as np
import pytest
from scipy.linalg import null_space

from gridmargin.assessors import BoundaryAssessor
from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import changed
from tests.support.telemetry import noisy, point, scada_rows, solved, state_error, telemetry, with_load

# With no meter on these or their branches, and none of their neighbours' injections, 29 and 30 are dark.
DARK = ("bus:27", "bus:29", "bus:30", "branch:27-29-1", "branch:27-30-1", "branch:29-30-1")


def dark_corner(grid):
    return np.array([row["element"] in DARK and row["point"] != "vm bus:27" for row in scada_rows(grid)])


def unobservable(estimate):
    return [estimate.grid.buses.ids[bus] for bus in np.flatnonzero(~estimate.observable)]


@pytest.mark.parametrize("seed", range(12))
def test_the_observable_buses_are_those_that_the_null_space_leaves_still(seed):
    grid, rng = matpower_grid("case57"), np.random.default_rng(seed)
    n, branches = 57, grid.branches
    flows, injections = np.flatnonzero(rng.random(80) < 0.3), np.flatnonzero(rng.random(n) < 0.6)
    rows = [point(kind, branches.ids[k], "to") for k in flows for kind in "pq"]
    rows += [point(kind, grid.buses.ids[k]) for k in injections for kind in "pq"]
    rows += [point(kind, grid.buses.ids[k]) for k in (3, 20, 40) for kind in ("vm", "va")]
    incidence = np.eye(n)[branches.from_bus] - np.eye(n)[branches.to_bus]
    laplacian = incidence.T * rng.uniform(1, 2, 80) @ incidence
    freedom = null_space(np.vstack([incidence[flows], laplacian[injections], np.eye(n)[[3, 20, 40]]]))
    expected = np.abs(freedom).sum(axis=1) < 1e-8

    points, truth, values = telemetry(grid, rows)
    estimate = StateEstimator(grid, points, plain=True).update(values)
    anchored_part_is_largest = expected.sum() > n / 2
    assert not (estimate.observable & ~expected).any()
    if anchored_part_is_largest:
        assert np.array_equal(estimate.observable, expected)
    np.testing.assert_allclose(estimate.vm[estimate.observable], truth.vm[estimate.observable], atol=5e-3)


def test_more_points_than_states_can_still_leave_buses_dark_and_the_schedule_carries_them():
    grid = matpower_grid("case30")
    points, truth, values = telemetry(with_load(grid, 1.2))
    values[dark_corner(grid)] = np.nan
    estimate = StateEstimator(grid, points).update(values)
    assert np.isfinite(values).sum() > 2 * 59
    assert (estimate.status, estimate.rejected) == ("converged", ())
    assert unobservable(estimate) == ["bus:29", "bus:30"]
    np.testing.assert_allclose(estimate.vm[:28], truth.vm[:28], atol=5e-5)
    assert estimate.operation.grid.loads.p_mw[-1] == pytest.approx(grid.loads.p_mw[-1], rel=0.3)
    assert estimate.vm_sigma[28:].min() > 10 * estimate.vm_sigma[:28].max()
    leaning = {
        each.element
        for each in BoundaryAssessor(grid).assess(estimate, None).boundaries
        if not each.observable
    }
    assert leaning == set(DARK) - {"bus:27"}


def test_buses_that_go_dark_keep_their_last_good_injections():
    grid = matpower_grid("case30")
    points, truth, values = telemetry(with_load(grid, 1.2))
    estimator = StateEstimator(grid, points)
    estimator.update(values)
    for _ in range(3):
        estimate = estimator.update(np.where(dark_corner(grid), np.nan, values))
        assert unobservable(estimate) == ["bus:29", "bus:30"]
        assert state_error(estimate, truth) < 1e-6
    assert estimator.update(values).observable.all()


def test_plain_gives_no_number_for_a_dark_bus():
    grid = matpower_grid("case30")
    points, truth, values = telemetry(grid)
    estimate = StateEstimator(grid, points, plain=True).update(np.where(dark_corner(grid), np.nan, values))
    assert estimate.status == "unobservable"
    assert np.isnan(estimate.vm[28:]).all()
    np.testing.assert_allclose(estimate.vm[:28], truth.vm[:28], atol=1e-6)


def test_a_dark_reference_does_not_darken_the_rest():
    grid = matpower_grid("case39")
    rows = [row for row in scada_rows(grid) if "31" not in row["element"] and row["element"] != "bus:6"]
    points, _, values = telemetry(changed(grid, "loads", bus={0: 5}), rows)
    assert unobservable(StateEstimator(changed(grid, "loads", bus={0: 5}), points).update(values)) == [
        "bus:31"
    ]


def test_a_near_zero_impedance_fakes_no_observability():
    grid = matpower_grid("case30")
    link = grid.branches.ids.positions["branch:29-30-1"]
    stiff = changed(grid, "branches", r={link: 0}, x={link: 1e-7})
    points, _, values = telemetry(stiff)
    estimate = StateEstimator(stiff, points).update(np.where(dark_corner(grid), np.nan, values))
    assert (estimate.status, unobservable(estimate)) == ("converged", ["bus:29", "bus:30"])


def test_current_magnitudes_add_redundancy_but_never_observability():
    grid, rng = matpower_grid("case30"), np.random.default_rng(0)
    currents = [point("im", branch, "from", 0.002, "pu") for branch in grid.branches.ids]
    points = build_points(grid, scada_rows(grid) + currents)
    exact = true_readings(solved(grid), points)
    assert exact[-41:].min() < 1e-6  # the line to bus 11 carries nothing
    values, is_current = noisy(exact, points, rng), np.arange(len(points)) >= len(points) - 41
    with_them = StateEstimator(grid, points).update(values)
    without = StateEstimator(grid, points).update(np.where(is_current, np.nan, values))
    assert (with_them.consistent, with_them.rejected) == (True, ())
    assert with_them.va_sigma_deg.mean() < 0.8 * without.va_sigma_deg.mean()
    values[: len(points) - 41][dark_corner(grid)] = np.nan
    assert unobservable(StateEstimator(grid, points).update(values)) == ["bus:29", "bus:30"]


@pytest.mark.parametrize("share", [0.1, 0.2, 0.4])
def test_a_grid_that_is_mostly_dark_still_gives_its_observable_part_promptly(share):
    grid, rng = matpower_grid("case2869pegase"), np.random.default_rng(0)
    points, truth, exact = telemetry(with_load(grid, 1.01))
    estimator, heard = StateEstimator(grid, points), rng.random(len(exact)) < share
    heard[3 * 2869 :] = np.repeat(heard[3 * 2869 :: 2], 2)  # a flow's P and Q come together
    for _ in range(2):
        estimate = estimator.update(np.where(heard, noisy(exact, points, rng), np.nan))
        assert (estimate.status, estimate.rejected) == ("converged", ())
        assert estimate.iterations < 40
        seen = estimate.observable
        assert (np.abs(estimate.vm - truth.vm)[seen] < 5 * estimate.vm_sigma[seen]).all()
