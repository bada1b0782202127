"""Outages solved one at a time, by our power flow and by lightsim2grid, to compare a sweep with."""

from dataclasses import replace

import numpy as np

from gridmargin.assessors.contingency.selection import select
from gridmargin.assessors.contingency.sweep import Sweep
from gridmargin.powerflow import PowerFlow
from tests.support.lightsim import MOST_ITERATIONS, lightsim_model

TABLES = {
    "branch": "branches",
    "gen": "gens",
    "load": "loads",
    "shunt": "shunts",
    "switch": "switches",
    "dc": "dc_links",
}


def outaged(grid, outage):
    for name in [outage] if isinstance(outage, str) else outage:
        field = TABLES[name.partition(":")[0]]
        table = getattr(grid, field)
        in_service = table.in_service.copy()
        in_service[table.ids.positions[name]] = False
        grid = replace(grid, **{field: replace(table, in_service=in_service)})
    return grid


def one_at_a_time(state, outage, distributed_slack=False, robust=False):
    flow = PowerFlow(
        outaged(state.operation.grid, outage), state.q_limits, distributed_slack=distributed_slack
    )
    return flow.solve(state, robust=robust)


def swept_phasors(state, outages, distributed_slack=False):
    """The sweep's voltages by outage and bus, and which outages its lanes solved."""
    sweep, selected = (
        Sweep(state, state.q_limits, distributed_slack),
        select(state.grid, outages),
    )
    vm, va_deg = sweep.voltages(selected)
    return vm * np.exp(1j * np.radians(va_deg)), sweep.lanes.solve(selected).solved


def errors_against_newton(state, outages, distributed_slack=False):
    """Each outage's largest difference in a voltage phasor, and whether the lanes solved it.

    It is 0 where neither has a solution, and infinite where only one has.
    """
    phasors, in_lanes = swept_phasors(state, outages, distributed_slack)
    errors = []
    for outage, ours in zip(outages, phasors, strict=True):
        alone = one_at_a_time(state, outage, distributed_slack, robust=not np.isnan(ours).any())
        theirs = alone.vm * np.exp(1j * alone.va)
        same_verdict = np.isnan(ours).any() == np.isnan(theirs).any()
        errors.append(np.nan_to_num(np.abs(ours - theirs).max()) if same_verdict else np.inf)
    return np.array(errors), in_lanes


def lightsim_sweep(case_name, state, branches, tolerance=1e-8):
    """A function that runs lightsim2grid's sweep of these branches (positions), with its limit checks.

    It returns the voltages by outage and bus: zeros where the grid splits or has no solution.
    """
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    model, table = lightsim_model(case_name), state.grid.branches
    # It numbers its lines first and then its transformers, each in the file's order.
    ends = [(each.bus1_id, each.bus2_id) for each in (*model.get_lines(), *model.get_trafos())]
    numbers = {}
    for number, pair in enumerate(ends):
        numbers.setdefault(pair, []).append(number)
    pairs = list(zip(table.from_bus.tolist(), table.to_bus.tolist(), strict=True))
    by_branch = [numbers[pair].pop(0) for pair in pairs]
    wanted = [by_branch[branch] for branch in branches]
    start = state.vm * np.exp(1j * state.va)
    analysis = ContingencyAnalysisCPP(model, True)
    analysis.change_algorithm(AlgorithmType.NRSing_KLU)
    analysis.add_multiple_n1(wanted)
    rows = {number: row for row, (number,) in enumerate(analysis.my_defaults())}

    def run():
        analysis.compute(start, MOST_ITERATIONS, tolerance)
        return analysis.get_voltages()[[rows[number] for number in wanted], : len(start)]

    return run
