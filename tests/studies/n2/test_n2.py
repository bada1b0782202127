from functools import cache
from itertools import combinations

import numpy as np
import pytest

from gridmargin.advisors.opf.dc.opf import dc_opf
from gridmargin.advisors.opf.dc.outages import selected
from gridmargin.studies.n2 import pairs as pairs_module
from gridmargin.studies.n2.pairs import OutagePairs
from gridmargin.studies.n2.recovery import recover, terms_of
from gridmargin.studies.n2.sampling import Forecast, draw, interval, odds_of
from gridmargin.studies.n2.study import SizeError, study_pairs
from tests.support.pglib import pglib_grid
from tests.support.whole_dc import whole_recovery, with_load

CASE = "case14_ieee__api"


@cache
def tabled(name):
    """The pairs, their forecast, and what each truly adds."""
    grid = pglib_grid(name)
    pairs = OutagePairs(grid, terms_of(grid, dc_opf(grid).p_mw, 0.1, 1000.0), selected(grid, None))
    singles = pairs.singles()
    solved = pairs.solve(pairs.members(np.arange(len(singles.forecast.cost))))
    return pairs, singles, np.array([each.cost for each in solved]) - singles.intact.cost


def remembering():
    """A task map that solves each outage once, so that a test can afford many seeds."""
    known = {}

    def tasks(function, grid, batches):
        for terms, outages, *rest in batches:
            for each in outages:
                if (function, each) not in known:
                    (known[function, each],) = function(grid, terms, [each], *rest)
            yield [known[function, each] for each in outages]

    return tasks


@pytest.mark.slow
def test_all_the_pairs_give_the_mean_of_their_whole_programs():
    grid = pglib_grid(CASE)
    found, p_mw = study_pairs(grid, samples=190), dc_opf(grid).p_mw
    costs = {pair: whole_recovery(grid, p_mw, pair, 0.1, 1000) for pair in combinations(grid.branches.ids, 2)}
    assert (found.pairs, found.samples) == (190, 190)
    assert found.interval == pytest.approx([np.mean(list(costs.values()))] * 2, rel=1e-6)
    assert [each.cost for each in found.worst] == pytest.approx(sorted(costs.values())[:-21:-1], rel=1e-6)
    assert (found.worst[0].outages, found.worst[0].shed_mw) == (
        ("branch:1-2-1", "branch:1-5-1"),
        pytest.approx(375),
    )


def test_quadratic_costs_and_lost_generators_are_recovered_as_by_the_whole_program():
    grid, outages = (
        pglib_grid("case30_as"),
        ["gen:2-1", "gen:13-1", "branch:1-2-1", "branch:25-26-1", "branch:6-8-1"],
    )
    found, p_mw = study_pairs(grid, outages=outages, ramp=0.2, shed_price=300), dc_opf(grid).p_mw
    costs = [whole_recovery(grid, p_mw, pair, 0.2, 300) for pair in combinations(outages, 2)]
    assert found.expected_cost == pytest.approx(np.mean(costs), rel=1e-6)


@pytest.mark.slow
def test_prices_after_a_pair_are_finite_differences_of_its_cost():
    pairs, _, _ = tabled(CASE)
    for one, other in ((2, 6), (0, 1), (13, 16), (16, 19), (9, 14)):
        elements = pairs.listed[one].elements + pairs.listed[other].elements
        recovery = recover(pairs.grid, pairs.terms, elements)
        for bus in (0, 2, 7, 8, 13):
            more = with_load(pairs.grid, bus, 1e-3)
            cost = recover(more, terms_of(more, pairs.terms.p_mw, 0.1, 1000.0), elements).cost
            assert recovery.price[bus] == pytest.approx((cost - recovery.cost) / 1e-3, abs=1e-2)


def test_thirty_pairs_beat_the_papers_error_and_their_intervals_hold():
    _, singles, added = tabled(CASE)
    odds, truth = odds_of(singles.forecast, 30), added.mean()
    samples = [draw(odds, seed) for seed in range(200)]
    estimate, low, high = np.array(
        [interval(singles.forecast, odds, each, added[each]) for each in samples]
    ).T
    assert {len(each) for each in samples} == {30}
    assert np.median(np.abs(estimate - truth)) / (singles.intact.cost + truth) < 0.01 < 0.0342
    assert np.mean((low <= truth) & (truth <= high)) >= 0.95
    assert np.median(high - low) < 0.15 * truth


@pytest.mark.slow
def test_the_estimate_is_unbiased_even_with_a_useless_forecast():
    random = np.random.default_rng(0)
    costs = random.exponential(size=60) ** 2
    forecast = Forecast(random.exponential(size=60), np.ones(60), random.uniform(0.3, 3, 60) ** 2)
    odds = odds_of(forecast, 20)
    samples = [draw(odds, seed) for seed in range(1500)]
    assert np.bincount(np.concatenate(samples)) / 1500 == pytest.approx(odds, abs=0.045)
    estimates = [interval(forecast, odds, each, costs[each])[0] for each in samples]
    assert abs(np.mean(estimates) - costs.mean()) < 3 * np.std(estimates) / np.sqrt(1500)


@pytest.mark.slow
def test_the_study_is_repeatable_finds_the_worst_pair_and_averages_to_the_exact_prices():
    grid, tasks = pglib_grid(CASE), remembering()
    exact = study_pairs(grid, 190, tasks=tasks)
    runs = [study_pairs(grid, 30, seed, tasks=tasks) for seed in range(60)]
    assert study_pairs(grid, 30, 7).interval == runs[7].interval != runs[8].interval
    assert all(run.worst[0] == exact.worst[0] for run in runs)
    assert np.mean([run.interval[0] <= exact.expected_cost <= run.interval[1] for run in runs]) >= 0.9
    for field in ("expected_cost", "price", "congestion"):
        values = np.array([getattr(run, field) for run in runs])
        assert (
            np.abs(values.mean(0) - getattr(exact, field)) <= 3.5 * values.std(0) / np.sqrt(60) + 1e-6
        ).all()
    stated = np.sqrt(np.mean([run.congestion_sd**2 for run in runs], axis=0))
    assert stated == pytest.approx(np.std([run.congestion for run in runs], axis=0), rel=0.4)


def test_the_forecast_sees_pairs_that_hurt_only_together(monkeypatch):
    pairs, singles, added = tabled(CASE)
    # Bus 14 has two branches, and neither is missed alone.
    at = pairs.members(np.arange(190)).index((16, 19))
    assert singles.forecast.cost[at] == pytest.approx(added[at], rel=0.05)
    assert added[at] > 25_000
    monkeypatch.setattr(pairs_module, "_FORECAST_PAIRS", 0)
    monkeypatch.setattr(pairs_module, "_LEAST_PARTNERS", 8)
    assert pairs.singles().forecast.cost[at] == pytest.approx(singles.forecast.cost[at])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case30_ieee", "case39_epri", "case57_ieee__api"])
def test_other_grids_have_far_less_variance_than_by_uniform_sampling(name):
    _, singles, added = tabled(name)
    odds = odds_of(singles.forecast, 50)
    samples = [draw(odds, seed) for seed in range(200)]
    estimate, low, high = np.array(
        [interval(singles.forecast, odds, each, added[each]) for each in samples]
    ).T
    assert np.mean((estimate - added.mean()) ** 2) < added.var() / 50 / 20
    assert np.mean((low <= added.mean()) & (added.mean() <= high)) >= 0.9


def test_a_secure_dispatch_costs_more_and_its_double_outages_less():
    grid = pglib_grid("case5_pjm")
    plain, secure = study_pairs(grid), study_pairs(grid, secure="preventive")
    assert plain.base_cost < secure.base_cost
    assert plain.expected_cost > secure.expected_cost


def test_a_study_needs_a_pair_and_a_dispatch():
    with pytest.raises(SizeError, match="a pair takes two"):
        study_pairs(pglib_grid(CASE), outages=["branch:1-2-1", "branch:1-2-1"])
    found = study_pairs(pglib_grid("case5_pjm__sad"))
    assert (found.status, found.expected_cost) == ("infeasible", None)
