"""A neighbour's grid with no telemetry, against a PYPOWER plant that has it all."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS

from gridmargin.assessors.contingency.selection import without
from gridmargin.estimators import StateEstimator
from gridmargin.estimators.wls.gain import Gain
from gridmargin.grid.points import Kind, Table
from gridmargin.powerflow import PowerFlow
from tests.support.neighbours import Utility

TEXAS = "case_ACTIVSg2000"


def generation_error(estimate, utility):
    return abs(sum(each.p_mw for each in estimate.gens) / utility.generation_mw() - 1)


def loading_error(state, utility, true_pct):
    loading_pct = np.array([each.loading_pct or 0 for each in state.branches])
    return np.abs(loading_pct - true_pct)[utility.watched & (utility.grid.branches.rating_mva >= 20)].max()


def blames_nothing(estimate):
    return not (estimate.rejected or estimate.suspect_branches or estimate.unexpected_injections)


def rts(areas=(1, 2)):
    """Most of its units share a bus with a load."""
    return Utility("case24_ieee_rts", list(areas), severity=0, coverage=1.0)


@pytest.mark.parametrize(("level", "export_mw"), [(0.7, 0), (0.8, -150), (1.05, 50)])
def test_one_scan_gives_the_whole_grids_generation(level, export_mw):
    utility = rts()
    plant = utility.at_level(level, export_mw)
    estimate = StateEstimator(utility.grid, plant.points).update(plant.scan())
    assert generation_error(estimate, utility) < 0.02 and blames_nothing(estimate)
    assert loading_error(estimate, utility, plant.loading_pct) < 1


def test_the_load_level_is_found_from_branch_meters_alone():
    utility = rts()
    plant, points = utility.at_level(0.7), utility.plant.points
    plant.silent |= (points.table != Table.BRANCH) & (points.kind != Kind.VM)
    assert generation_error(StateEstimator(utility.grid, points).update(plant.scan()), utility) < 0.02


@pytest.mark.parametrize("on_tie", [False, True])
def test_a_meter_in_the_wrong_unit_is_named_and_moves_no_neighbour(on_tie):
    utility = rts()
    plant, points = utility.at_level(0.8), utility.plant.points
    on_branch = points.table == Table.BRANCH
    chosen = on_branch & utility.ties[points.element * on_branch] if on_tie else ~on_branch
    scan = plant.scan()
    wrong = np.nanargmax(np.abs(scan) * (chosen & (points.kind == Kind.P)))
    scan[wrong] *= 10
    estimate = StateEstimator(utility.grid, points).update(scan)
    assert [each.point for each in estimate.rejected] == [points.names[wrong]]
    assert generation_error(estimate, utility) < 0.02


def test_a_stray_meter_tells_what_a_neighbours_unit_makes():
    utility = rts()
    plant, points = utility.plant, utility.plant.points
    unit = utility.grid.gens.ids.positions["gen:18-1"]
    utility.at_level(0.8)
    plant.case["gen"][unit, 1] = 120
    plant.solve()
    plant.silent &= ~((plant.bus == 17) & (points.table != Table.BRANCH))
    estimate = StateEstimator(utility.grid, points).update(plant.scan())
    assert estimate.gens[unit].p_mw == pytest.approx(120, abs=15) and blames_nothing(estimate)


def test_two_own_areas_that_only_a_neighbour_joins_are_both_observable():
    utility = rts((1, 4))
    plant = utility.at_level(0.9)
    estimate = StateEstimator(utility.grid, plant.points).update(plant.scan())
    assert estimate.observable[utility.own].all() and not estimate.observable.all()
    assert loading_error(estimate, utility, plant.loading_pct) < 1


def test_a_neighbours_island_with_no_telemetry_is_no_fault():
    utility = rts()
    plant, branches = utility.plant, utility.grid.branches
    cut = [branches.ids.positions[each] for each in ("branch:17-22-1", "branch:21-22-1")]
    grid = replace(utility.grid, branches=replace(branches, in_service=~np.isin(np.arange(38), cut)))
    estimate = StateEstimator(grid, plant.points).update(plant.scan())
    assert (estimate.status, estimate.reason, estimate.unsolved_islands) == ("converged", "", ())


@pytest.mark.slow
@pytest.mark.parametrize("areas", [[5], [1, 7]])
def test_loadings_hold_before_and_after_outages_at_any_load_level(areas):
    utility = Utility(TEXAS, areas, severity=0)
    # At 0.7 this plant locks some fifty units at the wrong Mvar limit, so it has no truth for outages there.
    for level, export_mw in ((1.05, 0), (0.85, 800), (0.75, 0)):
        plant = utility.at_level(level, export_mw)
        estimate = StateEstimator(utility.grid, plant.points).update(plant.scan())
        assert generation_error(estimate, utility) < 0.01 and blames_nothing(estimate)
        assert loading_error(estimate, utility, plant.loading_pct) < 2.5
        flow = plant.loading_pct * utility.grid.branches.rating_mva
        for branch in (np.argmax(flow * utility.ties), np.argmax(flow * (utility.watched & ~utility.ties))):
            if (true_pct := plant.loading_after(branch)) is not None:
                after = PowerFlow(without(estimate.operation.grid, [(Table.BRANCH, branch)])).solve(estimate)
                assert loading_error(after, utility, true_pct) < 3


@pytest.mark.slow
def test_the_neighbours_follow_a_day_and_the_gain_factor_is_kept_between_scans(monkeypatch):
    utility, factors, factorise = Utility(TEXAS, [5], severity=0), [], Gain.__init__
    monkeypatch.setattr(Gain, "__init__", lambda *given: factors.append(factorise(*given)))
    plant, estimator, in_calm = utility.plant, StateEstimator(utility.grid, utility.plant.points), 0
    for hour in range(0, 24, 2):
        plant.at_hour(hour)
        estimator.update(plant.scan())
        factors.clear()
        for estimate in (estimator.update(plant.scan()) for _ in range(10)):
            assert generation_error(estimate, utility) < 0.025 and blames_nothing(estimate)
        in_calm += len(factors)
    assert in_calm < 24


@pytest.mark.slow
def test_a_neighbours_line_that_is_out_unreported_costs_no_meter_of_ours():
    utility = Utility(TEXAS, [7], severity=0)
    plant, branches = utility.at_level(0.85), utility.grid.branches
    ends = np.stack([branches.from_bus, branches.to_bus])
    near = np.isin(ends, ends[:, utility.ties]).any(axis=0) & ~utility.watched
    busiest = np.argsort(-plant.loading_pct * branches.rating_mva * near)
    plant.case["branch"][
        next(each for each in busiest if plant.loading_after(each) is not None), BR_STATUS
    ] = 0
    estimate = StateEstimator(utility.grid, plant.solve().points).update(plant.scan())
    assert not estimate.rejected and loading_error(estimate, utility, plant.loading_pct) < 1.5
