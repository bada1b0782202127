"""The sweep's voltages, against a power flow for each outage and against lightsim2grid."""

from dataclasses import replace

import numpy as np
import pytest

from gridmargin.assessors.contingency.selection import every_outage
from gridmargin.grid.model import BusKind
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.outages import errors_against_newton, lightsim_sweep, outaged, swept_phasors

OPTIONS = pytest.mark.parametrize(("q_limits", "distributed"), [(False, False), (True, False), (True, True)])


def sample(grid, count, seed=0):
    return np.random.default_rng(seed).choice(every_outage(grid), count, replace=False).tolist()


def assert_equals_newton(grid, outages, q_limits, distributed, share_in_lanes):
    state = PowerFlow(grid, q_limits).solve()
    errors, in_lanes = errors_against_newton(state, outages, distributed)
    assert errors.max() < 1e-5, outages[errors.argmax()]
    assert in_lanes.mean() >= share_in_lanes  # or the power flow would be compared with itself


@OPTIONS
def test_every_outage_of_118_buses_equals_newton(q_limits, distributed):
    grid = matpower_grid("case118")
    assert_equals_newton(grid, every_outage(grid), q_limits, distributed, 0.99)


@OPTIONS
@pytest.mark.parametrize("case", ["case1354pegase", "case_ACTIVSg2000"])
def test_a_sample_of_a_large_grid_equals_newton(case, q_limits, distributed):
    grid = matpower_grid(case)
    assert_equals_newton(grid, sample(grid, 40 if distributed else 120), q_limits, distributed, 0.97)


def neighbouring_outages(grid, count, rng):
    """Up to four branches near one bus, and now and then its generator: these often split the grid."""
    branches, outages = grid.branches, []
    for branch in rng.choice(len(branches.ids), count, replace=False):
        ends = [branches.from_bus[branch], branches.to_bus[branch]]
        near = np.flatnonzero(np.isin(branches.from_bus, ends) | np.isin(branches.to_bus, ends))
        gens = np.flatnonzero(np.isin(grid.gens.bus, ends))[: rng.integers(2)]
        outages.append([branches.ids[b] for b in rng.choice(near, 4)] + [grid.gens.ids[g] for g in gens])
    return outages


@OPTIONS
def test_outages_of_several_elements_equal_newton(q_limits, distributed):
    grid = matpower_grid("case118")
    outages = neighbouring_outages(grid, 80, np.random.default_rng(1))
    assert_equals_newton(grid, outages, q_limits, distributed, 0.8)


def with_remote_regulation(grid, rng):
    """Each of a third of the generators holds a neighbouring load bus where it stood; some share one."""
    state, branches, gens = PowerFlow(grid).solve(), grid.branches, grid.gens
    target = gens.regulated_bus.copy()
    for g in rng.choice(len(target), len(target) // 3, replace=False):
        bus = gens.bus[g]
        near = np.append(branches.to_bus[branches.from_bus == bus], branches.from_bus[branches.to_bus == bus])
        near = near[grid.buses.kind[near] == BusKind.LOAD]
        if len(near) and grid.buses.kind[bus] == BusKind.GENERATOR:
            target[gens.bus == bus] = near[0]
    vm_set = np.where(target == gens.bus, gens.vm_set, state.vm[target])
    return replace(grid, gens=replace(gens, regulated_bus=target, vm_set=vm_set))


@pytest.mark.parametrize("q_limits", [False, True])
def test_remote_and_shared_regulation_equals_newton(q_limits):
    grid = with_remote_regulation(matpower_grid("case_ACTIVSg200"), np.random.default_rng(2))
    remote = np.unique(np.stack([grid.gens.bus, grid.gens.regulated_bus])[:, grid.gens.in_service], axis=1)
    assert np.bincount(remote[1]).max() > 1
    assert_equals_newton(grid, every_outage(grid), q_limits, False, 0.95)


def test_loads_that_vary_with_voltage_and_generators_at_load_buses_equal_newton():
    grid = matpower_grid("case_RTS_GMLC")
    whole, kind = grid.loads.p_mw + 1j * grid.loads.q_mvar, grid.buses.kind.copy()
    kind[[grid.buses.ids.positions[f"bus:{number}"] for number in (101, 207, 307)]] = BusKind.LOAD
    loads = replace(grid.loads, current_mva=0.3 * whole, admittance_mva=0.2 * whole)
    grid = replace(grid, loads=loads, buses=replace(grid.buses, kind=kind))
    assert_equals_newton(grid, every_outage(grid), True, False, 0.9)


def test_each_island_of_a_split_grid_picks_up_its_own_outages():
    ties = ["branch:23-24-1", "branch:38-65-1", "branch:15-33-1", "branch:19-34-1", "branch:30-38-1"]
    grid = outaged(matpower_grid("case118"), ties)
    outages = [*sample(grid, 40), ["gen:12-1", "gen:80-1"], ["branch:1-2-1", "branch:77-78-1"]]
    assert_equals_newton(grid, outages, False, True, 0.8)


def test_a_bus_that_is_very_low_already_keeps_nothing_out_of_the_lanes():
    grid = matpower_grid("case6515rte")
    assert PowerFlow(grid, q_limits=False).solve().vm.min() < 0.6
    assert_equals_newton(grid, sample(grid, 10), False, False, 0.9)


def test_a_sample_agrees_with_lightsim2grid():
    grid = matpower_grid("case1354pegase")
    state = PowerFlow(grid, q_limits=False).solve()
    branches = np.random.default_rng(3).choice(len(grid.branches.ids), 200, replace=False)
    theirs = lightsim_sweep("case1354pegase", state, branches)()
    ours, _ = swept_phasors(state, [grid.branches.ids[branch] for branch in branches])
    solved = np.abs(theirs).min(axis=1) > 0
    assert solved.sum() > 120
    assert np.abs(ours - theirs)[solved].max() < 1e-5
