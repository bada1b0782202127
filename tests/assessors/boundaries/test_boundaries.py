from dataclasses import replace

import numpy as np
import pytest

from gridmargin.assessors import BoundaryAssessor
from gridmargin.assessors.boundaries.linear_model import LinearModel
from gridmargin.powerflow import PowerFlow
from tests.assessors.brute_force import BruteForce
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import changed, grid_of, matpower_case, two_buses
from tests.support.telemetry import solved, with_open


def key(grid, limit):
    table = grid.branches if limit.kind == "thermal" else grid.buses
    return limit.kind, table.ids.positions[limit.element]


def assert_matches_brute_force(case, grid, count):
    broken, unbounded, bounded = BruteForce(case).distances()
    assessor, state = BoundaryAssessor(grid), solved(grid)
    report = assessor.assess(state, count)
    assert {key(grid, each) for each in report.violations} == broken
    nearest = sorted(distance for distance in bounded.values() if distance < np.inf)[:count]
    close = {"rel": 1e-6, "abs": 1e-7}
    assert [each.distance_mw for each in report.boundaries] == pytest.approx(nearest, **close)
    assert [each.distance_mw for each in report.boundaries] == pytest.approx(
        [bounded[key(grid, each)] for each in report.boundaries], **close
    )
    assert [each.at_least_mw for each in report.boundaries] == pytest.approx(
        [unbounded[key(grid, each)] for each in report.boundaries], **close
    )
    everything = assessor.assess(state, None).boundaries
    assert {key(grid, each): each.at_least_mw for each in everything} == pytest.approx(unbounded, **close)
    assert len(everything) == len(unbounded)


@pytest.mark.parametrize(
    ("name", "count"),
    [("case39", 500), ("case89pegase", 3), ("case_ACTIVSg2000", 100), ("case2383wp", 700)],
)
def test_both_distances_match_brute_force(name, count):
    assert_matches_brute_force(matpower_case(name), matpower_grid(name), count)


def test_a_bus_whose_reactances_cancel_is_assessed_through_the_pivoting_fallback():
    # (1) --- j0.2 --- (2) --- −j0.2 --- (3) --- j0.1 --- (1), with the load on bus 3
    case = two_buses(0, 0, r=0, x=0.2)
    case["bus"] = np.vstack([case["bus"], [3, 1, 40, 10, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]])
    case["branch"] = np.tile(case["branch"], (3, 1))
    case["branch"][:, [0, 1, 3, 5]] = [[1, 2, 0.2, 60], [2, 3, -0.2 - 1e-9, 70], [3, 1, 0.1, 60]]
    grid = grid_of(case)
    assert type(LinearModel(solved(grid)).jacobian).__name__ == "PivotingLU"
    boundaries = BoundaryAssessor(grid).assess(solved(grid)).boundaries
    # The series pair has no net reactance, so it carries the whole load, at its own power factor.
    expected = [(rating - np.hypot(40, 10)) / np.hypot(1, 0.25) for rating in (60, 70)]
    thermal = [each.distance_mw for each in boundaries if each.kind == "thermal"]
    assert thermal == pytest.approx(expected, rel=1e-5)


def test_drivers_move_the_value_as_their_sensitivities_say():
    grid = matpower_grid("case39")
    assessor = BoundaryAssessor(grid)
    for boundary in assessor.assess(solved(grid), 4).boundaries:
        driver = boundary.drivers[0]
        if driver.element.startswith("gen"):
            k = grid.gens.ids.positions[driver.element]
            moved = changed(grid, "gens", p_mw={k: grid.gens.p_mw[k] + 0.01})
        else:
            k = grid.loads.ids.positions[driver.element]
            p, q = grid.loads.p_mw[k], grid.loads.q_mvar[k]
            moved = changed(grid, "loads", p_mw={k: p + 0.01}, q_mvar={k: q + 0.01 * np.clip(q / p, -2, 2)})
        after = {(each.kind, each.element): each for each in assessor.assess(solved(moved), None).boundaries}
        change = after[boundary.kind, boundary.element].value - boundary.value
        # A branch's value is that of its worse end, which need not be the nearer one.
        assert change == pytest.approx(0.01 * driver.sensitivity, rel=2e-2)
        shares = [abs(each.shift_mw * each.sensitivity) for each in boundary.drivers]
        assert shares == sorted(shares, reverse=True)
        assert np.sign(driver.shift_mw * driver.sensitivity) == np.sign(boundary.limit - boundary.value)


def test_the_direction_is_the_gradient_of_the_summed_logarithms_of_the_margins():
    grid, peer = matpower_grid("case39"), BruteForce(matpower_case("case39"))
    report = BoundaryAssessor(grid).assess(solved(grid), 6)
    gradient = 0
    for each in report.boundaries:
        ends = [(margin, normal) for name, margin, normal in peer.limits() if name == key(grid, each)]
        margin, normal = min(ends, key=lambda end: peer._bounded(*end))
        gradient += normal / margin
    gradient *= np.where(gradient > 0, peer.high, -peer.low) > 0
    expected = gradient[np.argsort(-np.abs(gradient))][:10] / np.linalg.norm(gradient)
    assert [each.weight for each in report.direction] == pytest.approx(expected, rel=1e-6)


def test_the_states_own_statuses_and_ratings_apply():
    grid, case = matpower_grid("case39"), matpower_case("case39")
    case["branch"][3, 10], case["branch"][5, 5] = 0, 100
    now = changed(with_open(grid, [3]), "branches", rating_mva={5: 100})
    broken, _, bounded = BruteForce(case).distances()
    report = BoundaryAssessor(grid).assess(solved(now), 5)
    assert {key(grid, each) for each in report.violations} == broken
    assert [each.distance_mw for each in report.boundaries] == pytest.approx(sorted(bounded.values())[:5])


def test_a_grid_with_no_limits_in_reach_gives_an_empty_list():
    grid = grid_of(two_buses(0, 0))
    report = BoundaryAssessor(grid).assess(solved(grid))
    assert (report.violations, report.boundaries, report.direction) == ((), (), ())


def test_a_state_that_is_no_solution_is_refused():
    grid = matpower_grid("case14")
    failed = replace(PowerFlow(grid).solve(), status="failed")
    with pytest.raises(ValueError, match="failed, not converged"):
        BoundaryAssessor(grid).assess(failed)
    with pytest.raises(ValueError, match="14 buses, but the grid has 39"):
        BoundaryAssessor(matpower_grid("case39")).assess(solved(grid))
