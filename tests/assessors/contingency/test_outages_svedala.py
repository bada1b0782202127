"""Outages of a model whose units can absorb no more Mvar, beside pypowsybl's load flow."""

import shutil

import numpy as np
import pytest

from gridmargin.assessors import ContingencyAssessor
from gridmargin.estimators import StateEstimator
from gridmargin.grid import load_grid
from gridmargin.grid.formats.point_file import build_points
from gridmargin.powerflow import PowerFlow
from gridmargin.simulator.metering import starter_rows
from gridmargin.simulator.plant import Plant
from tests.support.cases import outside_path

pytestmark = pytest.mark.slow

MODEL = "cgmes/relicap_svedala"


@pytest.fixture(scope="module")
def grid():
    return load_grid(outside_path(MODEL))


@pytest.fixture(scope="module")
def peer_vm(tmp_path_factory):
    """By the name of each line or unit whose outage it solves: the lowest voltage."""
    from pypowsybl import loadflow, network

    peer = network.load(
        shutil.make_archive(tmp_path_factory.mktemp("peer") / "m", "zip", outside_path(MODEL))
    )
    gens = peer.get_generators()
    # Left to itself it takes another slack, and so solves a case that differs from the SV file by 400 MW.
    (slack,) = gens.index[gens.name == "HÄLLAN_G1"]
    peer.update_generators(id=slack, min_q=-1e4, max_q=1e4)
    options = {"slackBusSelectionMode": "NAME", "slackBusesIds": gens.bus_id[slack]}
    parameters = loadflow.Parameters(
        distributed_slack=False, read_slack_bus=False, provider_parameters=options
    )
    nominal_kv, lowest = peer.get_voltage_levels().nominal_v, {}
    # One load flow each. Its security analysis starts from the locked state, and stays beyond the nose.
    for table in (peer.get_lines(), gens.drop(slack)):
        for element, name in table.name.items():
            peer.clone_variant("InitialState", element)
            peer.set_working_variant(element)
            if element in gens.index:
                peer.update_generators(id=element, target_p=0, target_q=0, voltage_regulator_on=False)
            else:
                peer.update_lines(id=element, connected1=False, connected2=False)
                if peer.get_lines().loc[element, ["connected1", "connected2"]].any():
                    continue  # it has no breaker to open
            if loadflow.run_ac(peer, parameters)[0].status == loadflow.ComponentStatus.CONVERGED:
                buses = peer.get_buses().query("connected_component == 0")
                lowest[name] = (buses.v_mag / nominal_kv[buses.voltage_level_id].to_numpy()).min()
    return lowest


def outcomes_of(grid, state):
    return {each.name: each for each in ContingencyAssessor(grid).assess(state).outcomes}


def test_the_file_has_a_solution_after_every_outage_and_mostly_the_peers(grid, peer_vm):
    ours = outcomes_of(grid, PowerFlow(grid).solve())
    assert not [name for name, each in ours.items() if each.status == "infeasible"]
    assert ours["DALBO_G1"].unstable  # it absorbs 200 Mvar
    assert not ours["FL1"].unstable  # the longer way round uses the surplus up
    # Which units end up locked depends on the order of their swings, so a few differ.
    whole = [name for name in peer_vm.keys() & ours.keys() if ours[name].status == "solved"]
    same = [name for name in whole if abs(ours[name].min_vm - peer_vm[name]) < 0.001]
    assert all(name in same for name in whole if not ours[name].unstable)
    assert len(same) > 0.85 * len(whole) > 60


@pytest.mark.parametrize("seed", range(3))
def test_so_has_an_estimate(grid, seed):
    points = build_points(grid, starter_rows(grid))
    estimate = StateEstimator(grid, points).update(Plant(grid, points, seed).read(np.arange(len(points))))
    ours = outcomes_of(grid, estimate)
    assert len(ours) > 170
    assert not [name for name, each in ours.items() if each.status == "infeasible"]
    assert ours["DALBO_G1"].unstable
