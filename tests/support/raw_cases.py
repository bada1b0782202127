"""Small RAW files, and pypowsybl's answer for any grid that it can import."""

from pathlib import Path

import numpy as np

from gridmargin.grid.formats.psse import read_raw
from gridmargin.powerflow import PowerFlow

_EARLY = "bus load generator branch transformer area dc vsc switched correction multi sections zone"
_LATE = "bus load fixed generator branch switch transformer area dc vsc correction multi sections zone"

#   1 (230 kV, swing) ──── 2 (230 kV)      3 (110 kV)      4 (20 kV)
BUSES = "1,'NORTH',230,3\n2,'SOUTH',230,1\n3,'TOWN',110,1\n4,'WORKS',20,1"
LOADS = "2,'1',1,1,1,30,10\n3,'1',1,1,1,60,20\n4,'1',1,1,1,15,5"


def raw_text(revision=33, **sections):
    """A file with these sections, over the four buses above unless they are replaced."""
    sections = {
        "bus": BUSES,
        "load": LOADS,
        "generator": "1,'1',100,0,500,-500,1.02",
        "branch": "1,2,'1',0.01,0.08,0.02",
    } | sections
    order = [*(_EARLY if revision <= 30 else _LATE).split(), "transfer", "owner", "facts"]
    order += ["switched"] * (revision > 30) + ["gne"] * (revision > 31) + ["machine"] * (revision > 32)
    order = [name for name in [*order, "substation"] if revision > 33 or name not in ("switch", "substation")]
    assert set(sections) <= set(order)
    lines = [f"0, 100.0, {revision}, 0, 1, 50.0", "title", "second title", *["0"] * (revision > 33)]
    for name in order:
        lines += [*sections.get(name, "").strip().splitlines(), "0"]
    return "\n".join([*(line.strip() for line in lines), "Q", ""])


def raw_grid(revision=33, **sections):
    return read_raw(raw_text(revision, **sections), Path("case.raw"))


def voltages(grid, **options):
    """The solved complex voltage of each bus, by id."""
    state = PowerFlow(grid, **options).solve(start="flat")
    assert state.status == "converged"
    return dict(zip(grid.buses.ids, state.vm * np.exp(1j * np.radians(state.va_deg)), strict=True))


def solve_with_peer(network, **provider_parameters):
    """Run pypowsybl's load flow in place, with one slack bus and reactive limits. True if it converged."""
    from pypowsybl import loadflow

    # Our reference holds its voltage whatever Mvar that takes.
    units = network.get_generators().query("bus_id != '' and target_v > 0")
    for unit in units.index[units.bus_id.isin(network.get_extensions("slackTerminal").bus_id)]:
        network.update_generators(id=unit, min_q=-1e5, max_q=1e5, voltage_regulator_on=True)
    parameters = loadflow.Parameters(
        distributed_slack=False,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", **provider_parameters},
    )
    return loadflow.run_ac(network, parameters)[0].status == loadflow.ComponentStatus.CONVERGED


def peer_voltages(network):
    """Complex per-unit voltages in the main island, by pypowsybl's bus id."""
    base_kv = network.get_voltage_levels()["nominal_v"]
    buses = network.get_bus_breaker_view_buses()
    return {
        bus.Index: bus.v_mag / base_kv[bus.voltage_level_id] * np.exp(1j * np.radians(bus.v_angle))
        for bus in buses[buses.synchronous_component == 0].itertuples()
    }


def worst_difference(ours, theirs):
    """The largest complex difference over their buses, once the two angle references agree."""
    assert len(theirs) > 1
    a, b = np.array([ours[bus] for bus in theirs]), np.array(list(theirs.values()))
    return np.abs(a - b * np.exp(1j * np.angle(a[0] / b[0]))).max()
