from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from gridmargin.powerflow import PowerFlow
from gridmargin.studies.distributed_flow.rounds import Neighbours, Rules, run_rounds
from gridmargin.studies.distributed_flow.study import NotLocalError, distributed_flow
from tests.support import hsu
from tests.support.cases import matpower_grid
from tests.support.whole_dc import edited, with_load


def lossless(grid):
    """The thesis keeps each line's susceptance, and drops its conductance."""
    r, x = grid.branches.r, grid.branches.x
    return edited(grid, "branches", r=0 * r, x=(r**2 + x**2) / x)


def test_the_papers_three_buses(tmp_path):
    found = distributed_flow(hsu.three_buses(tmp_path))
    assert found.vm == pytest.approx([1, 1.001, 1.000], abs=5e-4)
    assert found.va_deg == pytest.approx([0, 3.818, -0.959], abs=1e-3)
    assert found.messages == 3 * 4 * found.rounds


def test_the_papers_table_7_7():
    """The thesis states its accuracy as 0.001 pu and 0.01°."""
    found = distributed_flow(hsu.fourteen_buses())
    assert found.vm == pytest.approx(hsu.FOURTEEN_VM, abs=1e-3)
    assert found.va_deg == pytest.approx(hsu.FOURTEEN_VA_DEG, abs=1e-2)


def test_the_decoupled_model_gives_the_papers_lossless_angles(tmp_path):
    three = distributed_flow(lossless(hsu.three_buses(tmp_path)), "decoupled")
    assert three.va_deg == pytest.approx([0, 3.8238, -0.9560], abs=1e-3)
    fourteen = distributed_flow(lossless(hsu.fourteen_buses()), "decoupled")
    assert fourteen.va_deg == pytest.approx(hsu.FOURTEEN_LOSSLESS_DEG, abs=1e-2)
    assert (fourteen.vm == 1).all()


def changed_buses(one, other):
    by_bus = [each.name for each in fields(one) if each.name not in ("side", "rounds", "ending")]
    return np.any([getattr(one, name) != getattr(other, name) for name in by_bus], axis=0)


def hops(grid):
    n, closed = len(grid.buses.ids), grid.branches.in_service
    ends = grid.branches.from_bus[closed], grid.branches.to_bus[closed]
    return shortest_path(
        coo_array((np.ones(len(ends[0])), ends), (n, n)).tocsr(), directed=False, unweighted=True
    )


def test_one_round_moves_information_by_one_neighbourhood_only():
    grid, rules = matpower_grid("case57"), Rules()
    before, away = run_rounds(grid, rules, Neighbours(grid, True).start(), 30), hops(grid)
    for bus in (3, 17, 30, 56):
        nudge = 1e-3 * (np.arange(57) == bus)
        other = replace(
            before, vm=before.vm + nudge, va=before.va + nudge, multiplier=before.multiplier + nudge
        )
        for rounds in (1, 2, 3):
            changed = changed_buses(*(run_rounds(grid, rules, each, 30 + rounds) for each in (before, other)))
            assert not changed[away[bus] > rounds].any()
            assert changed[(away[bus] <= rounds) & (grid.buses.kind != 3)].all()


def test_a_load_is_known_only_at_its_bus_after_one_round_and_one_line_further_after_each():
    grid = matpower_grid("case33bw")
    start, away = Neighbours(grid, True).start(), hops(grid)[17]
    for rounds in (1, 2, 5):
        ends = (run_rounds(each, Rules(), start, rounds) for each in (grid, with_load(grid, 17, 1.0)))
        assert (changed_buses(*ends) == (away < rounds)).all()


@pytest.mark.parametrize("name", ["case14", "case30", "case118"])
@pytest.mark.slow
def test_regulation_taps_and_reactive_limits_end_as_in_the_central_power_flow(name):
    grid = matpower_grid(name)
    grid = edited(grid, "gens", q_max_mvar=0.6 * grid.gens.q_max_mvar)
    voltages = []
    for q_limits in (False, True):
        found, central = distributed_flow(grid, rules=Rules(q_limits)), PowerFlow(grid, q_limits).solve()
        assert found.vm == pytest.approx(central.vm, abs=1e-5)
        assert found.va_deg == pytest.approx(central.va_deg, abs=1e-3)
        voltages.append(found.vm)
    assert np.abs(voltages[0] - voltages[1]).max() > 1e-3


def test_the_mismatches_of_the_papers_infeasible_three_buses(tmp_path):
    """§6.4.2"""
    found = distributed_flow(hsu.three_buses(tmp_path, (2 + 0j, -2 + 0j), 10j), "decoupled")
    assert found.status == "infeasible"
    assert np.isnan(found.vm).all()
    mismatches = {each.element: each.p_mw for each in found.mismatches}
    assert mismatches == pytest.approx({"bus:2": -182.40, "bus:3": 182.40}, abs=0.01)


@pytest.mark.parametrize(("load", "status"), [(4.0, "converged"), (4.9, "converged"), (6.0, "infeasible")])
def test_the_delivery_condition_of_two_buses_is_their_closed_form(tmp_path, load, status):
    # A reactance of 0.1 pu delivers at most 5 pu at unity power factor.
    found = distributed_flow(hsu.loads_on_lines(tmp_path, [-load + 0j], [(1, 2)], 0.1j))
    assert found.status == status
    assert found.deliveries[0].loading_pct == pytest.approx(100 * load / 5, abs=0.01)


def test_a_little_more_than_the_mismatches_restores_a_solution(tmp_path):
    injections = np.array([15 + 0.57j, -10 + 0.36j])
    found = distributed_flow(hsu.three_buses(tmp_path, injections))
    relief = np.array(
        [each.p_mw + 1j * each.q_mvar for each in sorted(found.mismatches, key=lambda m: m.element)]
    )
    after = [
        PowerFlow(hsu.three_buses(tmp_path, injections + share * relief / 100)).solve()
        for share in (0.98, 1.02)
    ]
    assert [each.status for each in after] == ["infeasible", "converged"]


def test_rounds_that_do_not_settle_give_no_voltages():
    found = distributed_flow(matpower_grid("case14"), rules=Rules(most_rounds=40))
    assert (found.status, found.rounds) == ("failed", 40)
    assert np.isnan(found.vm).all()
    assert found.mismatch_mva > 0.1


def test_remote_regulation_is_refused_by_name():
    grid = matpower_grid("case9")
    with pytest.raises(NotLocalError, match="bus:3 regulates the voltage of bus:6"):
        distributed_flow(edited(grid, "gens", regulated_bus=np.array([0, 1, 5])))
