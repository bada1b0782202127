"""The budget of a frame. It is counted and not timed, so these tests are the same on any machine."""

from datetime import UTC, datetime

import numpy as np
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.estimators.budget import Budget
from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind, terminal_buses
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import wiped
from tests.support.substations import Plant, control_centre_rows, model
from tests.support.telemetry import loaded_meshed_branches, noisy, solved, state_error, telemetry, with_open

LEAST_S = 1e-9  # is raised to what an ordinary cold start needs


@pytest.fixture
def work(monkeypatch):
    """The work that each frame has counted, in seconds."""
    seconds_by_frame, renew, spend = [], Budget.renew, Budget.spend

    def counted(budget, seconds):
        spend(budget, seconds)
        seconds_by_frame[-1] += seconds

    monkeypatch.setattr(Budget, "renew", lambda budget: (seconds_by_frame.append(0.0), renew(budget)))
    monkeypatch.setattr(Budget, "spend", counted)
    return seconds_by_frame


def until_converged(estimator, read, most=300):
    estimates = [estimator.update(read())]
    while estimates[-1].status != "converged" and len(estimates) < most:
        estimates.append(estimator.update(read()))
    return estimates


def with_gross_errors(values, points, count, rng):
    bad, values = rng.choice(len(values), count, replace=False), values.copy()
    values[bad] += points.sigma[bad] * rng.choice([-1, 1], count) * 30 * 10 ** rng.random(count)
    return values, {points.names[each] for each in bad}


@pytest.mark.parametrize("budget_s", [0, -1, np.nan])
def test_a_budget_must_be_positive(budget_s):
    grid = matpower_grid("case14")
    with pytest.raises(ValueError, match="budget_s must be over 0 seconds"):
        StateEstimator(grid, telemetry(grid)[0], budget_s=budget_s)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("flows", [("from",), ()])
def test_a_cold_start_gets_its_estimate_under_any_budget(plain, flows):
    grid = matpower_grid("case300")
    points, truth, values = telemetry(grid)
    if not flows:
        values[3 * len(grid.buses.ids) :] = np.nan
    estimate = StateEstimator(wiped(grid), points, plain=plain, budget_s=LEAST_S).update(values)
    assert estimate.status == "converged"
    assert np.abs(estimate.vm - truth.vm).max() < 1e-4


def test_many_bad_points_are_found_over_several_frames_that_keep_to_the_budget(work):
    grid, rng = matpower_grid("case_ACTIVSg500"), np.random.default_rng(0)
    points, truth, exact = telemetry(grid)
    spoilt, planted = with_gross_errors(exact, points, 100, rng)
    estimator = StateEstimator(grid, points, budget_s=0.03, learn=False)
    clean = estimator.update(noisy(exact, points, rng))
    *refused, found = until_converged(estimator, lambda: noisy(spoilt, points, rng))
    assert {(each.status, "time budget" in each.reason) for each in refused} == {("stale", True)}
    assert len({each.point for each in found.rejected} ^ planted) <= 3
    assert state_error(found, truth) < 3 * state_error(clean, truth)
    assert max(work) < 1.5 * 0.03


def test_wrong_branch_statuses_are_found_over_several_frames_and_a_replay_decides_alike():
    grid, rng = matpower_grid("case118"), np.random.default_rng(1)
    opened = loaded_meshed_branches(grid, solved(grid), rng, 8, least_mva=50)
    points, _, values = telemetry(with_open(grid, opened))

    def run():
        noise, estimator = (
            np.random.default_rng(2),
            StateEstimator(grid, points, budget_s=LEAST_S, learn=False),
        )
        return until_converged(estimator, lambda: noisy(values, points, noise))

    live, replayed = run(), run()
    assert live[0].status == "failed"
    assert {each.element for each in live[-1].suspect_branches} == {grid.branches.ids[k] for k in opened}
    assert [each.status for each in live] == [each.status for each in replayed]
    np.testing.assert_array_equal(live[-1].vm, replayed[-1].vm)


@pytest.mark.slow
def test_trials_of_switches_go_on_in_the_frames_after_a_usable_fit():
    plant, grid = Plant(), model()
    points = build_points(grid, control_centre_rows(grid))
    estimator = StateEstimator(grid, points, budget_s=LEAST_S, learn=False)
    estimator.update(plant.read(grid, points))
    plant.lies = {"Sorenson–EastLima 1 at Sorenson 345 kV CB", "Olive 345 kV coupler"}
    plant.set(plant.lies, closed=False)
    assert plant.solve()
    values = plant.read(grid, points)
    estimates = [estimator.update(values) for _ in range(40)]
    first = next(each for each in estimates if each.status == "converged")
    assert len(first.suspect_switches) < 2
    assert {each.name for each in estimates[-1].suspect_switches} == plant.lies
    assert (estimates[-1].rejected, estimates[-1].suspect_branches) == ((), ())


@pytest.mark.slow
def test_a_hopeless_frame_that_repeats_gets_a_share_of_the_time_and_a_sound_one_is_soon_taken(work):
    grid, rng = matpower_grid("case118"), np.random.default_rng(0)
    points, _, exact = telemetry(grid)
    shuffled, powers = exact.copy(), points.kind != Kind.VM
    shuffled[powers] = rng.permutation(exact[powers])
    estimator = StateEstimator(grid, points, budget_s=0.02, learn=False)
    times = (datetime.fromtimestamp(frame / 100, UTC) for frame in range(10_000))
    estimator.update(exact, time=next(times))
    assert {estimator.update(shuffled, time=next(times)).status for _ in range(200)} == {"stale"}
    assert sum(work[-100:]) < 0.3  # of that second
    after = [estimator.update(exact, time=next(times)) for _ in range(30)]
    assert (after[-1].status, after[-1].rejected, after[-1].suspect_branches) == ("converged", (), ())


def split_at_the_west(plant):
    """Part the first 36 substations from the rest. Returns their names."""
    west = list(plant.network.get_substations().name)[:36]
    plant.set(plant.breakers_around(west), closed=False)
    assert plant.solve()
    return west


@pytest.mark.slow
@pytest.mark.parametrize("level", ["Olive 345 kV", "Sorenson 345 kV"])
@pytest.mark.parametrize("indicated", [True, False])
def test_a_busbar_trip_ends_in_the_same_state_under_the_least_budget_as_under_none(level, indicated):
    plant, grid = Plant(), model()
    points = build_points(grid, control_centre_rows(grid))
    hurried, free = (StateEstimator(grid, points, budget_s=each, learn=False) for each in (LEAST_S, np.inf))
    for estimator in (hurried, free):
        estimator.update(plant.read(grid, points))
    tripped = [bay.breaker for bay in plant.bays if bay.level == level]
    plant.set(tripped, closed=False)
    assert plant.solve()
    plant.lies = set() if indicated else set(tripped)
    values = plant.read(grid, points)
    *_, last = (hurried.update(values) for _ in range(3 if indicated else 60))
    assert last.status == "converged"
    np.testing.assert_allclose(last.vm, free.update(values).vm, atol=1e-3)


@pytest.mark.slow
def test_an_island_of_nonsense_is_tried_again_without_costing_the_others_a_frame():
    plant, grid, rng = Plant(), model(), np.random.default_rng(0)
    points, west = build_points(grid, control_centre_rows(grid)), split_at_the_west(plant)
    estimator, sound = StateEstimator(grid, points, budget_s=LEAST_S, learn=False), plant.read(grid, points)
    estimator.update(sound)
    inside = np.array([grid.label_of(bus).substation in west for bus in grid.buses.ids])
    powers = inside[terminal_buses(grid, points)] & np.isin(points.kind, (Kind.P, Kind.Q))
    spoilt = np.where(powers, 3000 * rng.standard_normal(len(sound)), sound)
    assert len(until_converged(estimator, lambda: spoilt)[-1].unsolved_islands) == 1
    assert {estimator.update(spoilt).status for _ in range(12)} == {"converged"}
    assert [estimator.update(sound) for _ in range(3)][-1].unsolved_islands == ()
