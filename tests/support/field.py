"""A grid to telemeter: true values from a power flow and Ohm's law, with seeded noise."""

import math
from dataclasses import replace

import numpy as np

from gridmargin.adapters.c37118.configuration import Phasor, Station
from gridmargin.grid import load_grid
from gridmargin.grid.network import network_of
from gridmargin.powerflow import PowerFlow

SIGMAS = {"vm": 0.002, "p": 0.3, "q": 0.3}
PMU_SIGMAS = {"vm": 0.0005, "va": 0.02}
PMU_VOLTS = 100_000.0  # on the wire, for 1 pu

# Cheap power at bus 1 reaches the town at bus 4 by the weak line 1-4, or around. Bus 2 can relieve that line.
#
#     G (1)────────────(4) town
#        │ ╲            │ ╲
#        │  (5)─────────│─(6)
#        │              │
#       (3)────────────(2) G
TOWN = """function mpc = town
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1.02 0 230 1 1.1 0.9;
2 2 0 0 0 0 1 1.02 0 230 1 1.1 0.9;
3 1 40 10 0 0 1 1 0 230 1 1.1 0.9;
4 1 150 20 0 0 1 1 0 230 1 1.1 0.9;
5 1 30 5 0 0 1 1 0 230 1 1.1 0.9;
6 1 30 5 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 200 0 400 -400 1.02 100 1 800 0;
2 50 0 400 -400 1.02 100 1 500 0;
];
mpc.branch = [
1 4 0.005 0.05 0.02 150 0 0 0 0 1 -360 360;
1 3 0.005 0.06 0.02 400 0 0 0 0 1 -360 360;
3 2 0.005 0.06 0.02 400 0 0 0 0 1 -360 360;
2 4 0.003 0.03 0.02 400 0 0 0 0 1 -360 360;
1 5 0.005 0.05 0.02 400 0 0 0 0 1 -360 360;
5 6 0.005 0.05 0.02 400 0 0 0 0 1 -360 360;
6 4 0.005 0.05 0.02 400 0 0 0 0 1 -360 360;
];
"""


def town(folder, **options):
    (folder / "town.m").write_text(TOWN)
    return Field(folder / "town.m", **options)


class Field:
    """SCADA gives |V|, P and Q at every bus, and P and Q into every branch at the `ends`. Then come the
    statuses if asked for, and last a voltage phasor at each of the `pmu_buses`."""

    def __init__(self, path, *, ends=("from", "to"), statuses=True, pmu_buses=(), q_limits=True, seed=0):
        self.path, self.grid = path, load_grid(path)
        self._ends, self._statuses, self._pmu_buses = ends, statuses, list(pmu_buses)
        self._q_limits, self._start = q_limits, "flat"
        self._rng = np.random.default_rng(seed)
        buses, branches = self.grid.buses.ids, self.grid.branches.ids
        self.rows = [_row(kind, bus) for kind in SIGMAS for bus in buses]
        self.rows += [_row(kind, branch, end) for end in ends for kind in "pq" for branch in branches]
        self.rows += [_row("status", branch) for branch in branches if statuses]
        self.scada = slice(len(self.rows))
        for kind, sigma in PMU_SIGMAS.items():
            unit = {"scale": 1 / PMU_VOLTS} if kind == "vm" else {}
            self.rows += [
                {"point": f"pmu {kind} {buses[bus]}", "kind": kind, "element": buses[bus], "sigma": sigma}
                | {"source": "pdc", "address": f"S{bus}/V"}
                | unit
                for bus in self._pmu_buses
            ]
        self.names = [row["point"] for row in self.rows]
        self.stations = [Station(f"S{bus}", bus % 65_534 + 1, (Phasor("V"),)) for bus in self._pmu_buses]
        self._sigma = np.array([row.get("sigma", 0.0) for row in self.rows])
        self.solve()

    def set(self, table, element, **columns):
        """Change one element, such as `set("loads", "load:4-1", p_mw=200)`."""
        old = getattr(self.grid, table)
        changed = {name: getattr(old, name).copy() for name in columns}
        for name, value in columns.items():
            changed[name][old.ids.positions[element]] = value
        self.grid = replace(self.grid, **{table: replace(old, **changed)})
        self.solve()

    def solve(self):
        self.state = self._start = PowerFlow(self.grid, q_limits=self._q_limits).solve(self._start)
        assert self.state.status == "converged"
        grid, network, vm = self.grid, network_of(self.grid), self.state.vm
        v, branches = vm * np.exp(1j * self.state.va), grid.branches
        near, far, y = v[branches.from_bus], v[branches.to_bus], network.two_port.T
        self.flow_mva = {
            "from": near * np.conj(y[0] * near + y[1] * far) * grid.base_mva,
            "to": far * np.conj(y[2] * near + y[3] * far) * grid.base_mva,
        }
        injected = vm**2 * np.conj(network.shunt) * grid.base_mva
        np.add.at(injected, branches.from_bus, self.flow_mva["from"])
        np.add.at(injected, branches.to_bus, self.flow_mva["to"])
        parts = [vm, injected.real, injected.imag]
        parts += [part(self.flow_mva[end]) for end in self._ends for part in (np.real, np.imag)]
        parts += [branches.in_service] * self._statuses
        self.truth = np.concatenate([*parts, vm[self._pmu_buses], self.state.va_deg[self._pmu_buses]])

    def values(self, part=slice(None)):
        """Values with fresh noise, in the points' units."""
        truth = self.truth[part]
        return truth + self._sigma[part] * self._rng.standard_normal(len(truth))

    def raw(self):
        """All values as the daemon's table holds them."""
        values = self.values()
        values[self.scada.stop : self.scada.stop + len(self._pmu_buses)] *= PMU_VOLTS
        return values

    def scan(self):
        return dict(zip(self.names[self.scada], self.values(self.scada).tolist(), strict=True))

    def phasors(self):
        """The arguments of `Pdc.send` after the time."""
        vm, va_deg = self.values(slice(self.scada.stop, None)).reshape(2, -1)
        return vm * PMU_VOLTS, va_deg * math.pi / 180


def _row(kind, element, end=""):
    row = {"point": f"{kind} {element} {end}".strip(), "kind": kind, "element": element, "end": end}
    return row | ({"sigma": SIGMAS[kind]} if kind in SIGMAS else {})
