"""The IEEE 118-bus grid as double-busbar substations, with pypowsybl as its plant.

Every bay has a disconnector to each busbar and a breaker; a coupler is a breaker between two disconnectors.
The ids mean nothing, as in a utility's model, so tests go by names: "Riversde 138 kV coupler".
Nothing here uses the product's power flow or measurement functions.
"""

import logging
import math
import tempfile
import uuid
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from matpowercaseframes import CaseFrames

from gridmargin.grid import load_grid
from gridmargin.grid.points import Kind, Table
from tests.support.cases import matpower_path
from tests.support.telemetry import point

logging.getLogger("powsybl").setLevel(logging.ERROR)
import pypowsybl as pp  # noqa: E402

# Ratings are this many times the base flow, plus this many MVA, so that most single outages break nothing.
_RATING_FACTOR, _RATING_SPARE_MVA = 2.0, 120.0


def mrid(name):
    """The id of the element with this name, without its table."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, name))


@dataclass(frozen=True)
class Bay:
    """`kind` is "line", "transformer", "gen", "load", "shunt" or "coupler". The rest are names."""

    kind: str
    level: str
    equipment: str
    breaker: str
    in_series: tuple  # the closed disconnectors


@dataclass
class _Design:
    rows: dict = field(default_factory=lambda: defaultdict(list))  # for each of pypowsybl's `create_` methods
    bays: list = field(default_factory=list)
    nodes: Counter = field(default_factory=Counter)  # how many each level has
    kv: dict = field(default_factory=dict)

    def add(self, table, name, **columns):
        self.rows[table].append({"id": mrid(name), "name": name, **columns})

    def add_switch(self, name, level, kind, first, second, is_open=False):
        self.add(
            "switches", name, voltage_level_id=mrid(level), kind=kind, node1=first, node2=second, open=is_open
        )

    def add_level(self, level, station, kv):
        limits = {"low_voltage_limit": 0.9 * kv, "high_voltage_limit": 1.1 * kv}
        self.add(
            "voltage_levels",
            level,
            substation_id=mrid(station),
            topology_kind="NODE_BREAKER",
            nominal_v=kv,
            **limits,
        )
        self.kv[level], self.nodes[level] = kv, 4
        for node, bar in enumerate("AB"):
            self.add("busbar_sections", f"{level} {bar}", voltage_level_id=mrid(level), node=node)
            self.add_switch(f"{level} coupler {bar}", level, "DISCONNECTOR", node, node + 2)
        self.add_switch(f"{level} coupler", level, "BREAKER", 2, 3)
        sides = (f"{level} coupler A", f"{level} coupler B")
        self.bays.append(Bay("coupler", level, "", f"{level} coupler", sides))

    def add_bay(self, kind, level, equipment):
        """Bays take the two busbars in turn. Returns the node of the equipment's terminal."""
        inner = self.nodes[level]
        self.nodes[level] += 2
        name, chosen = f"{equipment} at {level}", inner // 2 % 2
        for node, bar in enumerate("AB"):
            self.add_switch(f"{name} {bar}", level, "DISCONNECTOR", node, inner, is_open=node != chosen)
        self.add_switch(f"{name} CB", level, "BREAKER", inner, inner + 1)
        self.bays.append(Bay(kind, level, equipment, f"{name} CB", (f"{name} {'AB'[chosen]}",)))
        return inner + 1


def _stations(case):
    """The substation of each bus number. A transformer's two buses share one."""
    names = ["".join(name.split()[:-1]) for name in case.bus.index]
    station = dict(zip(case.bus.BUS_I.astype(int), names, strict=True))
    kv = dict(zip(station, case.bus.BASE_KV, strict=True))
    seen = Counter()
    for number, name in station.items():
        seen[name, kv[number]] += 1
        station[number] = name if seen[name, kv[number]] == 1 else f"{name} II"
    for row in case.branch.itertuples():
        if row.TAP or kv[row.F_BUS] != kv[row.T_BUS]:
            station[row.T_BUS] = station[row.F_BUS]
    return station


@cache
def _design():
    case, design = CaseFrames(str(matpower_path("case118"))), _Design()
    station, level = _stations(case), {}
    for name in dict.fromkeys(station.values()):
        design.add("substations", name)
    for bus in case.bus.itertuples():
        number, name = int(bus.BUS_I), f"{station[bus.BUS_I]} {bus.BASE_KV:.0f} kV"
        level[number] = name + " II" * (name in design.kv)
        design.add_level(level[number], station[number], float(bus.BASE_KV))
    _add_branches(design, case, station, level)

    def place(kind, number, word):
        name = f"{level[number]} {word}"
        return name, {
            "voltage_level_id": mrid(level[number]),
            "node": design.add_bay(kind, level[number], name),
        }

    for gen in case.gen.itertuples():
        name, at = place("gen", gen.GEN_BUS, "unit")
        target_v = gen.VG * design.kv[level[gen.GEN_BUS]]
        design.add(
            "generators",
            name,
            **at,
            min_p=0.0,
            max_p=gen.PMAX,
            target_p=gen.PG,
            target_q=0.0,
            target_v=target_v,
            voltage_regulator_on=True,
        )
        design.rows["minmax_reactive_limits"].append({"id": mrid(name), "min_q": gen.QMIN, "max_q": gen.QMAX})
    for bus in case.bus.itertuples():
        if bus.PD or bus.QD:
            name, at = place("load", bus.BUS_I, "load")
            design.add("loads", name, **at, p0=bus.PD, q0=bus.QD)
        if bus.BS:
            name, at = place("shunt", bus.BUS_I, "capacitor" if bus.BS > 0 else "reactor")
            design.add("shunts", name, **at, model_type="LINEAR", section_count=1)
            step = {"g_per_section": 0.0, "b_per_section": bus.BS / bus.BASE_KV**2, "max_section_count": 1}
            design.rows["sections"].append({"id": mrid(name), **step})
    return design


def _add_branches(design, case, station, level):
    circuits = Counter()
    for row in case.branch.itertuples():
        ends = level[row.F_BUS], level[row.T_BUS]
        kv = [design.kv[end] for end in ends]
        kind = "transformer" if row.TAP or kv[0] != kv[1] else "line"
        stem = f"{station[row.F_BUS]}–{station[row.T_BUS]} " if kind == "line" else f"{station[row.F_BUS]} T"
        circuits[stem] += 1
        name, ohms = f"{stem}{circuits[stem]}", kv[1] ** 2 / case.baseMVA
        columns = {"r": row.BR_R * ohms, "x": row.BR_X * ohms}
        for side, end in enumerate(ends, 1):
            columns |= {f"voltage_level{side}_id": mrid(end), f"node{side}": design.add_bay(kind, end, name)}
        if kind == "line":
            half = row.BR_B / 2 / ohms
            design.add("lines", name, **columns, g1=0.0, b1=half, g2=0.0, b2=half)
        else:
            rated = {"rated_u1": kv[0] * (row.TAP or 1.0), "rated_u2": kv[1]}
            design.add("2_windings_transformers", name, **columns, **rated, g=0.0, b=row.BR_B / ohms)


def _frame(rows):
    import pandas as pd

    return pd.DataFrame.from_records(rows, index="id")


def _network():
    network, rows = pp.network.create_empty("substations"), _design().rows
    tables = (
        "substations",
        "voltage_levels",
        "busbar_sections",
        "switches",
        "lines",
        "2_windings_transformers",
    )
    for table in (*tables, "generators", "minmax_reactive_limits", "loads"):
        getattr(network, f"create_{table}")(_frame(rows[table]))
    network.create_shunt_compensators(_frame(rows["shunts"]), _frame(rows["sections"]))
    return network


class Plant:
    """The true grid. Change it with `set` or through `network`, then `solve`, then `read`.

    `lies` holds the names of the switches whose indications show the opposite of the truth.
    """

    def __init__(self, seed=0):
        design = _design()
        self.network, self.bays, self.lies = _network(), design.bays, set()
        self.names = {
            row["id"]: row["name"] for rows in design.rows.values() for row in rows if "name" in row
        }
        self._kv = {mrid(level): kv for level, kv in design.kv.items()}
        self._switches = {row["id"]: dict(row) for row in design.rows["switches"]}
        self._random = np.random.default_rng(seed)
        # pypowsybl gives a voltage only where there is a busbar, so the plant has one on every node.
        self._node = {
            row["id"]: (row["voltage_level_id"], row["node"]) for row in design.rows["busbar_sections"]
        }
        probes = [
            {"id": f"{mrid(level)}_n{node}", "voltage_level_id": mrid(level), "node": node}
            for level, count in design.nodes.items()
            for node in range(2, count)
        ]
        self._node |= {row["id"]: (row["voltage_level_id"], row["node"]) for row in probes}
        hung = [row | {"node": 500 + row["node"]} for row in probes]
        self.network.create_busbar_sections(_frame(hung))
        ties = [
            {"voltage_level_id": row["voltage_level_id"], "node1": row["node"], "node2": 500 + row["node"]}
            for row in probes
        ]
        self.network.create_internal_connections(**{key: [tie[key] for tie in ties] for key in ties[0]})
        self._terminal = {}  # the level and node of each (id, end)
        for table, ends in (
            ("lines", "12"),
            ("2_windings_transformers", "12"),
            ("generators", [""]),
            ("loads", [""]),
            ("shunts", [""]),
        ):
            for row in design.rows[table]:
                for end in ends:
                    self._terminal[row["id"], end] = (row[f"voltage_level{end}_id"], row[f"node{end}"])
        self._switches_at, self._terminals_at = defaultdict(list), defaultdict(list)
        for switch in self._switches.values():
            self._switches_at[switch["voltage_level_id"]].append(switch)
        for key, (level, node) in self._terminal.items():
            self._terminals_at[level].append((key, node))
        self.solve()
        self.ratings_mva = {
            branch: round(_RATING_FACTOR * mva + _RATING_SPARE_MVA)
            for branch, mva in self._current_mva().items()
        }

    def write_model(self, path):
        """Save the grid, with every breaker closed and with `ratings_mva`, as an XIIDM file."""
        import pandas as pd

        network = _network()
        limits = [
            {
                "element_id": branch,
                "side": side,
                "name": "permanent",
                "type": "CURRENT",
                "acceptable_duration": -1,
            }
            | {"value": mva * 1000 / math.sqrt(3) / self._kv[self._terminal[branch, end][0]]}
            for branch, mva in self.ratings_mva.items()
            for side, end in (("ONE", "1"), ("TWO", "2"))
        ]
        network.create_loading_limits(pd.DataFrame.from_records(limits, index="element_id"))
        pp.loadflow.run_ac(network, _PARAMETERS)
        solved = network.get_generators()
        network.update_generators(id=list(solved.index), target_p=list(-solved.p))
        network.save(str(path), format="XIIDM")
        return path

    def breakers_of(self, equipment):
        """The names of the breakers of a line, unit, load or shunt."""
        return [bay.breaker for bay in self.bays if bay.equipment == equipment]

    def set(self, switches, *, closed):
        """Really open or close the switches with these names."""
        ids = [mrid(name) for name in switches]
        self.network.update_switches(id=ids, open=[not closed] * len(ids))
        for each in ids:
            self._switches[each]["open"] = not closed

    def solve(self):
        """Run the power flow. An island with no load or no solution is dead. True if the largest is live."""
        network = self.network
        results = pp.loadflow.run_ac(network, _PARAMETERS)
        component = network.get_buses(attributes=["connected_component"]).connected_component
        loaded = set(component.reindex(network.get_loads(attributes=["bus_id"]).bus_id).dropna())
        solved = {each.connected_component_num for each in results if each.status.name == "CONVERGED"}
        live = set(component.index[component.isin(loaded & solved)])
        bars = network.get_busbar_sections(attributes=["v", "bus_id"])
        self._kv_at = {self._node[bar]: v if bus in live else 0.0 for bar, v, bus in bars.itertuples()}
        self._taken = {}  # the MVA that each terminal takes from its node
        branches = network.get_branches(attributes=["p1", "q1", "p2", "q2"])
        for branch, p1, q1, p2, q2 in branches[["p1", "q1", "p2", "q2"]].itertuples():
            self._taken |= {(branch, "1"): complex(p1, q1), (branch, "2"): complex(p2, q2)}
        for table in (network.get_generators, network.get_loads, network.get_shunt_compensators):
            for element, p, q in table(attributes=["p", "q"]).fillna(0).itertuples():
                self._taken[element, ""] = complex(p, q)
        for terminal, node in self._terminal.items():
            if not self._kv_at[node]:
                self._taken[terminal] = 0j
        return 0 in solved

    def _current_mva(self):
        """Each branch's larger current, as MVA at nominal voltage."""
        largest = defaultdict(float)
        for (element, end), node in self._terminal.items():
            if end:
                largest[element] = max(largest[element], self._per_vm(self._taken[element, end], node))
        return largest

    def _per_vm(self, mva, node):
        return abs(mva) * self._kv[node[0]] / self._kv_at[node] if self._kv_at[node] else 0.0

    def loadings_pct(self):
        """Each branch's true loading, by the product's id for it."""
        return {
            f"branch:{each}": 100 * mva / self.ratings_mva[each] for each, mva in self._current_mva().items()
        }

    def vm(self, bus):
        """The true voltage of a node in per unit, by the product's id for it."""
        node = self._node[bus.removeprefix("bus:")]
        return self._kv_at[node] / self._kv[node[0]]

    def breakers_around(self, stations):
        """The breakers, inside these substations, of the lines that leave them."""
        levels = {
            row["name"]
            for row in _design().rows["voltage_levels"]
            if self.names[row["substation_id"]] in stations
        }
        inside = [bay for bay in self.bays if bay.kind == "line" and bay.level in levels]
        ends = Counter(bay.equipment for bay in inside)
        return [bay.breaker for bay in inside if ends[bay.equipment] == 1]

    def flow_mva(self, name):
        """The complex power through the switch with this name, from its first node. It must be in no loop."""
        return self._through(mrid(name))

    def _through(self, switch_id):
        switch = self._switches[switch_id]
        if switch["open"]:
            return 0j
        level, beyond = switch["voltage_level_id"], {switch["node2"]}
        closed = (each for each in self._switches_at[level] if not each["open"] and each is not switch)
        others = [{each["node1"], each["node2"]} for each in closed]
        while grown := set().union(*(pair for pair in others if pair & beyond)) - beyond:
            beyond |= grown
        assert switch["node1"] not in beyond
        return sum(self._taken[key] for key, node in self._terminals_at[level] if node in beyond)

    def read(self, grid, points, *, noise=1.0):
        """The raw value of each point, with `noise` times its sigma. `grid` only supplies the points' ids."""
        ids = [grid.ids_of(table) for table in Table]
        columns = (points.kind, points.table, points.element, points.at_to_end)
        values = np.array(
            [
                self._value(kind, table, ids[table][element].partition(":")[2], "12"[to_end])
                for kind, table, element, to_end in zip(*(each.tolist() for each in columns), strict=True)
            ]
        )
        error = noise * self._random.standard_normal(len(values)) * points.sigma / np.abs(points.scale)
        return points.to_raw(values) + error * (points.kind < Kind.STATUS)

    def _value(self, kind, table, element, end):
        """In per unit of 100 MVA."""
        if kind == Kind.POSITION:
            return 1.0  # each shunt has its one section in
        if kind == Kind.STATUS:
            if table != Table.SWITCH:
                return 1.0  # every status in this grid is a switch's
            return float(self._switches[element]["open"] == (self.names[element] in self.lies))
        if table == Table.SWITCH:
            switch = self._switches[element]
            node = (switch["voltage_level_id"], switch["node1"])
            mva = self._through(element) * (1 if end == "1" else -1)
        elif table == Table.BUS:
            node, mva = self._node[element], math.nan
        else:
            key = (element, end if table == Table.BRANCH else "")
            node, mva = (
                self._terminal[key],
                self._taken[key] * (-1 if table in (Table.GEN, Table.SHUNT) else 1),
            )
        if kind == Kind.VM:
            return self._kv_at[node] / self._kv[node[0]]
        return {Kind.P: mva.real, Kind.Q: mva.imag, Kind.IM: self._per_vm(mva, node)}.get(
            kind, math.nan
        ) / 100


_PARAMETERS = pp.loadflow.Parameters(
    distributed_slack=True,
    use_reactive_limits=True,
    component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-4"},
)


@cache
def model():
    """The product's grid for the plant, by way of a file."""
    with tempfile.TemporaryDirectory() as folder:
        return load_grid(Plant().write_model(Path(folder) / "substations.xiidm"))


def control_centre_rows(grid, *, terminal_voltages=False, coupler_flows=False):
    """Busbar voltages, flows at both ends of branches, units, loads, shunts, and every switch's status."""
    rows = [point("vm", f"bus:{row['id']}") for row in _design().rows["busbar_sections"]]
    rows += [point(kind, each, end) for each in grid.branches.ids for end in ("from", "to") for kind in "pq"]
    injections = [*grid.gens.ids, *grid.loads.ids]
    rows += [point(kind, each) for each in injections for kind in "pq"]
    rows += [point("q", each) for each in grid.shunts.ids]
    if terminal_voltages:
        rows += [point("vm", each) for each in (*injections, *grid.shunts.ids)]
        rows += [point("vm", each, end) for each in grid.branches.ids for end in ("from", "to")]
    if coupler_flows:
        couplers = [bay.breaker for bay in _design().bays if bay.kind == "coupler"]
        rows += [point(kind, f"switch:{mrid(each)}") for each in couplers for kind in "pq"]
    return rows + [point("status", each) for each in grid.switches.ids]
