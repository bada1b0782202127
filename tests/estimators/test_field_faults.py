"""Faults of a voltage transformer, a front end and a status feed, with the points of `init`."""

import numpy as np
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind, terminal_buses
from gridmargin.simulator.metering import starter_rows
from tests.support.cases import matpower_grid, matpower_path
from tests.support.field import Field, town
from tests.support.rig import Rig, gist
from tests.support.substations import Plant, model
from tests.support.telemetry import noisy, point, telemetry, with_load


def running(name, **options):
    """An estimator that has had a sound frame, the points, and their exact values."""
    grid = matpower_grid(name)
    points, _, exact = telemetry(grid, starter_rows(grid))
    estimator = StateEstimator(grid, points, **options)
    assert findings(estimator.update(exact)) == ([], [])
    return estimator, points, exact


def findings(estimate):
    assert estimate.status == "converged", estimate.reason
    suspects = (*estimate.suspect_branches, *estimate.suspect_switches)
    return [each.point for each in estimate.rejected], [each.element for each in suspects]


def is_power(points):
    return (points.kind == Kind.P) | (points.kind == Kind.Q)


def assert_blames_each_voltage(name, voltages=None, **options):
    estimator, points, exact = running(name, **options)
    for voltage in voltages or [points.names[k] for k in np.flatnonzero(points.kind == Kind.VM)]:
        for factor in (0.9, 1.1):
            values = exact.copy()
            values[points.names.positions[voltage]] *= factor
            assert findings(estimator.update(values)) == ([voltage], [])
            assert findings(estimator.update(exact)) == ([], [])


@pytest.mark.parametrize(
    ("name", "voltage"),
    [
        ("case_ACTIVSg200", "BUS_170_KV"),
        pytest.param("case_ACTIVSg500", "BUS_444_KV", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_voltage_behind_an_idle_branch_is_a_bad_point_and_no_open_line(name, voltage):
    assert_blames_each_voltage(name, [voltage])


@pytest.mark.parametrize(("factor", "cause"), [(1000, "scale"), (10, "scale"), (0.1, "scale"), (-1, "sign")])
def test_a_slip_is_named_where_a_sigma_grows_with_the_reading(factor, cause):
    estimator, points, values = running("case14", learn=False)
    values[points.names.positions["BRANCH_1-2-1_MW"]] *= factor
    assert [(each.point, each.cause) for each in estimator.update(values).rejected] == [
        ("BRANCH_1-2-1_MW", cause)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case_ACTIVSg200", "case_ACTIVSg500"])
def test_every_voltage_that_is_a_tenth_off_is_the_only_finding(name):
    assert_blames_each_voltage(name, learn=False)


def test_a_branch_that_was_opened_to_suit_bad_meters_is_believed_again_once_they_recover():
    """Three meters on one voltage transformer outvote the status, and leave no misfit when they are right."""
    grid = matpower_grid("case_ACTIVSg500")
    twins = [point("vm", "bus:463", name=name) for name in ("second", "third")]
    points, _, exact = telemetry(grid, [*starter_rows(grid), *twins])
    estimator, spoilt = StateEstimator(grid, points, learn=False), exact.copy()
    spoilt[[points.names.positions[name] for name in ("BUS_463_KV", "second", "third")]] *= 1.1
    for _ in range(7):
        assert findings(estimator.update(spoilt)) == ([], ["branch:463-462-1"])
    assert [findings(estimator.update(exact)) for _ in range(3)][-1] == ([], [])


@pytest.mark.parametrize("name", ["case14", "case_ACTIVSg200"])
def test_a_frame_whose_powers_are_all_zero_is_refused_warm_or_cold(name):
    estimator, points, exact = running(name)
    zeroed = np.where(is_power(points), 0, exact)
    warm, cold = estimator.update(zeroed), StateEstimator(matpower_grid(name), points).update(zeroed)
    assert (warm.status, cold.status) == ("stale", "failed")
    assert warm.reason == cold.reason == "every MW and Mvar reads exactly 0, although the voltages are live"
    assert findings(estimator.update(exact)) == ([], [])


@pytest.mark.parametrize("buses", [[46], range(10, 20), range(40), range(150, 200), range(100)])
def test_the_zeroed_powers_of_one_part_are_left_out_or_refused_and_open_no_branch(buses):
    estimator, points, exact = running("case_ACTIVSg200")
    rng, sound = np.random.default_rng(0), estimator.update(exact)
    zeroed = is_power(points) & np.isin(terminal_buses(sound.grid, points), buses)
    for _ in range(4):
        estimate = estimator.update(np.where(zeroed, 0, noisy(exact, points, rng)))
        if len(buses) == 100:
            assert (estimate.status, "read exactly 0" in estimate.reason) == ("stale", True)
            continue
        rejected, suspects = findings(estimate)
        assert rejected and not suspects
        assert zeroed[[points.names.positions[each] for each in rejected]].all()
        errors = [
            abs(a.p_from_mw - b.p_from_mw) for a, b in zip(estimate.branches, sound.branches, strict=True)
        ]
        assert max(errors) < 25  # the unobservable buses keep their last injections
    assert findings(estimator.update(exact)) == ([], [])


@pytest.mark.slow
def test_the_zeroed_powers_of_some_substations_open_no_breaker():
    plant, grid = Plant(), model()
    points = build_points(grid, starter_rows(grid))
    estimator, sound = StateEstimator(grid, points), plant.read(grid, points)
    estimator.update(sound)
    stations = {grid.label_of(bus).substation for bus in grid.buses.ids[:25]}
    inside = np.array([grid.label_of(bus).substation in stations for bus in grid.buses.ids])
    zeroed = is_power(points) & inside[terminal_buses(grid, points)]
    rejected, suspects = findings(estimator.update(np.where(zeroed, 0, sound)))
    assert len(rejected) > 50 and not suspects
    assert zeroed[[points.names.positions[each] for each in rejected]].all()
    assert findings(estimator.update(sound)) == ([], [])


def test_loads_that_are_truly_shed_to_nothing_are_believed():
    grid = matpower_grid("case_ACTIVSg200")
    estimator, points, _ = running("case_ACTIVSg200")
    shed = telemetry(with_load(grid, np.arange(len(grid.loads.ids)) % 3 > 0), starter_rows(grid))[2]
    shed[is_power(points) & (np.abs(shed) < 0.5)] = 0  # as a transducer clamps them
    shed[bad := points.names.positions["BUS_20_KV"]] *= 1.2
    assert findings(estimator.update(shed)) == ([points.names[bad]], [])


def test_a_violation_holds_while_every_power_is_zero(tmp_path):
    field = town(tmp_path, seed=1)
    field.set("loads", "load:4-1", p_mw=330)
    rig = Rig(tmp_path, field)
    assert ("raised", "violation", "branch:1-4-1") in gist(rig.run(10))
    rig.forced = {row["point"]: 0.0 for row in field.rows if row["kind"] in "pq"}
    assert gist(rig.run(30)) == [("raised", "estimator", None)]
    rig.forced = {}
    assert gist(rig.run(30)) == [("cleared", "estimator", None)]


def test_a_third_of_the_statuses_at_zero_are_refused_with_an_alert_and_the_next_sound_scan_is_taken(tmp_path):
    field = Field(matpower_path("case_ACTIVSg500"))
    rig, rng = Rig(tmp_path, field), np.random.default_rng(0)
    rig.run(4)
    rig.forced = {row["point"]: 0.0 for row in field.rows if row["kind"] == "status" and rng.random() < 0.3}
    (alert,) = [each for each in rig.run(10) if each["kind"] in ("estimator", "topology", "bad_data")]
    assert (alert["event"], alert["kind"]) == ("raised", "estimator")
    assert "too many statuses contradict the measured flows" in alert["message"]
    rig.forced = {}
    rig.run(2)
    assert findings(rig.outcome.estimate) == ([], [])
