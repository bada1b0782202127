"""PMUs, alone and beside older SCADA values."""

import numpy as np
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.readings import true_readings
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import wiped
from tests.support.telemetry import (
    noisy,
    pmu_rows,
    point,
    scada_rows,
    solved,
    state_error,
    with_load,
    with_open,
)


class Field:
    """case118 with SCADA everywhere, breaker statuses, and a PMU at every fifth bus."""

    def __init__(self, seed=0):
        self.grid, self.rng = matpower_grid("case118"), np.random.default_rng(seed)
        scada = scada_rows(self.grid) + [point("status", branch) for branch in self.grid.branches.ids]
        self.points = build_points(self.grid, scada + pmu_rows(self.grid, np.arange(0, 118, 5)))
        self.is_pmu = np.arange(len(self.points)) >= len(scada)
        self.is_angle = np.isin(self.points.kind, (Kind.VA, Kind.IA))
        self.truth, self.estimator = solved(self.grid), StateEstimator(self.grid, self.points)

    def read(self, state=None, turn_deg=0.0):
        values = noisy(true_readings(state or self.truth, self.points), self.points, self.rng)
        return np.where(self.is_angle, (values + turn_deg + 180) % 360 - 180, values)

    def between_scans(self, scan, state, age_s, also_fresh=False):
        fresh = self.is_pmu | also_fresh
        return self.estimator.update(np.where(fresh, self.read(state), scan), age_s=np.where(fresh, 0, age_s))


def test_angles_that_turn_and_wrap_off_the_nominal_frequency_change_nothing():
    field = Field()
    for frame in range(12):
        estimate = field.estimator.update(field.read(turn_deg=170 + 73 * frame))
        assert (estimate.status, estimate.rejected) == ("converged", ())
        assert state_error(estimate, field.truth) < 1e-3
        assert estimate.iterations < 12 or frame == 0


def test_frames_that_are_lost_or_late_leave_their_angles_out():
    field = Field()
    old = field.read(turn_deg=10)
    field.estimator.update(old)
    one_pmu = np.array(
        [name.endswith(("bus:11", "11-12-1 from", "11-13-1 from")) for name in field.points.names]
    )
    late = np.where(one_pmu, old, field.read(turn_deg=12))
    for values, age_s in [
        (np.where(field.is_pmu, np.nan, old), None),
        (late, one_pmu / 30),
        (field.read(), None),
    ]:
        estimate = field.estimator.update(values, age_s=age_s)
        assert (estimate.status, estimate.rejected, estimate.consistent) == ("converged", (), True)
        assert state_error(estimate, field.truth) < 2e-3


def test_a_clock_that_drifts_unannounced_costs_only_its_own_angles():
    field = Field()
    values = field.read()
    at_bus_11 = [
        "va bus:11",
        *(f"ia branch:{each}" for each in ("4-11-1 to", "5-11-1 to", "11-12-1 from", "11-13-1 from")),
    ]
    values[[field.points.names.positions[name] for name in at_bus_11]] += 9
    values[field.points.names.positions["ia branch:26-30-1 from"]] += 180
    estimate = field.estimator.update(values)
    expected = dict.fromkeys(at_bus_11, "clock") | {"ia branch:26-30-1 from": "sign"}
    assert {each.point: each.cause for each in estimate.rejected} == expected
    assert state_error(estimate, field.truth) < 1e-3


def test_phasors_alone_take_one_solve_from_any_start():
    grid, rng = matpower_grid("case1354pegase"), np.random.default_rng(1)
    # Every branch has a PMU at one end or more, but many buses have none.
    points = build_points(grid, pmu_rows(grid, np.unique(grid.branches.to_bus)))
    truth = solved(grid)
    values = true_readings(truth, points) + 140 * np.isin(points.kind, (Kind.VA, Kind.IA))
    estimator = StateEstimator(wiped(grid), points)
    exact = estimator.update(values)
    assert (exact.iterations, exact.observable.all()) == (1, True)
    assert state_error(exact, truth) < 1e-8
    noisy_one = estimator.update(noisy(values, points, rng))
    assert (noisy_one.iterations, noisy_one.consistent, noisy_one.rejected) == (1, True, ())


def test_older_values_count_for_less():
    field = Field()
    scan = field.read()
    sigmas = [field.between_scans(scan, field.truth, age_s).vm_sigma.mean() for age_s in (0, 5, 20)]
    assert sigmas[0] < 0.9 * sigmas[1] < 0.81 * sigmas[2]


@pytest.mark.parametrize("event", ["load step", "trip, status late", "trip, status at once"])
def test_an_event_between_scans_is_no_bad_data(event):
    field = Field()
    grid, line = field.grid, field.grid.branches.ids.positions["branch:23-25-1"]
    after = solved(with_load(grid, 1.1) if event == "load step" else with_open(grid, [line]))
    status = (field.points.kind == Kind.STATUS) & (event == "trip, status at once")
    scan = field.read()
    for age_s in (0, 0.5):
        assert not field.between_scans(scan, field.truth, age_s).settling
    for age_s in (1.0, 1.5):
        estimate = field.between_scans(scan, after, age_s, also_fresh=status)
        assert (estimate.status, estimate.settling, estimate.rejected) == ("converged", True, ())
    if event != "trip, status late":
        assert state_error(estimate, after) < 0.25 * state_error(field.truth, after)
    scanned = field.between_scans(field.read(after), after, 0)
    assert (scanned.settling, scanned.rejected, scanned.suspect_branches) == (False, (), ())
    assert state_error(scanned, after) < 1e-3


def test_one_phasor_that_jumps_between_scans_is_bad_data_and_no_event():
    field = Field()
    scan = field.read()
    field.between_scans(scan, field.truth, 0)
    values = np.where(field.is_pmu, field.read(), scan)
    values[field.points.names.positions["pmu bus:11"]] *= 1.05
    estimate = field.estimator.update(values, age_s=0.5 * ~field.is_pmu)
    assert ([each.point for each in estimate.rejected], estimate.settling) == (["pmu bus:11"], False)
