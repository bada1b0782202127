"""An imported network's tables, its buses and switches, and the bus of each terminal.

pypowsybl works in kV, ohms and siemens. Its own buses are computed from the switches and so change their
ids with them; ours are the file's connectivity nodes, or its topological nodes where it has no others.
"""

import math
from collections import defaultdict
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeAlias

from gridmargin.grid.directory import Label
from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.draft import BusRow, Draft, SwitchRow, plain
from gridmargin.grid.formats.powsybl.files import Bundle
from gridmargin.grid.model import BusKind

Row: TypeAlias = dict[str, Any]


def given(value: float, default: float) -> float:
    """pypowsybl has NaN for what a file leaves out."""
    return default if math.isnan(value) else float(value)


def bound(value: float, default: float) -> float:
    """A limit, which pypowsybl gives as the largest float where there is none."""
    return math.copysign(math.inf, value) if abs(value) > 1e300 else given(value, default)


class Network:
    """Adds the buses and switches to a draft, and serves the converters of the other equipment."""

    def __init__(self, imported: Any, path: Path, bundle: Bundle, draft: Draft) -> None:
        self.imported, self.path, self.is_ucte, self.draft = imported, path, bundle.is_ucte, draft
        self._order = bundle.order
        self._levels = {level["id"]: level for level in self.rows("voltage_levels")}
        self._positions: dict[tuple[str, int] | str, int] = {}  # by (voltage level, node), or by bus id
        self._disconnected: set[tuple[str, int]] = set()
        self._merged: dict[str, int] = {}  # a position for each of pypowsybl's computed buses
        self._add_buses()
        self._add_nodes()

    def rows(self, table: str) -> list[Row]:
        """One of pypowsybl's tables, in the files' order. A UCTE injection's id starts with its node's."""
        rows: list[Row] = (
            getattr(self.imported, f"get_{table}")(all_attributes=True).reset_index().to_dict("records")
        )
        ids = [row.get("id", "") for row in rows]
        places = [self._order.get(name, self._order.get(name[:8], len(self._order))) for name in ids]
        return [row for _, row in sorted(zip(places, rows, strict=True), key=itemgetter(0))]

    def number(self, row: Row, column: str) -> float:
        """A value without which the element has no meaning."""
        if not math.isfinite(value := row[column]):
            raise InputError.at(self.path, None, f"{self.place(row)} has no value for {column}")
        return float(value)

    @staticmethod
    def place(row: Row) -> str:
        return " ".join(filter(None, map(plain, f"{row.get('name', '')} {row['id']}".split())))

    def label(self, bus: int) -> str:
        return self.draft.buses[bus].id.removeprefix("bus:")

    def injection_id(self, kind: str, row: Row, bus: int) -> str:
        """A UCTE node has at most one generator and one load."""
        label = f"{self.label(bus)}-1" if self.is_ucte else plain(row["id"])
        return self._named(f"{kind}:{label}", row)

    def _named(self, wanted: str, row: Row) -> str:
        element = self.draft.unique(wanted, self.place(row))
        self.draft.labels[element] = Label(row.get("name", ""))
        return element

    def link_id(self, kind: str, row: Row, from_bus: int, to_bus: int) -> str:
        """A UCTE link's id is two node codes and an order code, in the first 19 columns of its line."""
        label = plain(row["id"])
        if self.is_ucte:
            label = f"{self.label(from_bus)}-{self.label(to_bus)}-{plain(row['id'][18:19]) or 1}"
        return self._named(f"{kind}:{label}", row)

    def add_bus(self, label: str, base_kv: float, kv: float, angle_deg: float) -> int:
        vm = given(kv, 0) / base_kv or 1.0
        bus_id = self.draft.unique(f"bus:{plain(label)}", plain(label))
        return self.draft.add_bus(BusRow(bus_id, BusKind.LOAD, base_kv, vm, given(angle_deg, 0)))

    def terminal(self, row: Row, side: str = "") -> tuple[int, bool]:
        """The bus of an element's end ("1", "2" or "3"; an injection has just ""), and if it is connected."""
        level = row[f"voltage_level{side}_id"]
        if self._levels[level]["topology_kind"] != "NODE_BREAKER":
            return self._positions[row[f"bus_breaker_bus{side}_id"]], bool(row[f"connected{side}"])
        # Its "connected" is false behind any open breaker, which must stay a matter of that breaker.
        node = (level, row[f"node{side}"])
        return self._positions[node], node not in self._disconnected

    def regulated(self, row: Row, column: str, own: int) -> int:
        """The bus that a column names, by pypowsybl's id for it."""
        named = row.get(column)
        return own if named == row.get("bus_id") else self._merged.get(named or "", own)

    def _add_level_bus(self, label: str, level_id: str, kv: float, angle_deg: float, merged_id: str) -> int:
        level = self._levels[level_id]
        position = self.add_bus(label, level["nominal_v"], kv, angle_deg)
        bus = self.draft.buses[position]
        bus.vm_min = max(given(level["low_voltage_limit"], 0), 0) / bus.base_kv
        bus.vm_max = bound(level["high_voltage_limit"], math.inf) / bus.base_kv or math.inf
        if merged_id:
            self._merged.setdefault(merged_id, position)
        return position

    def _add_buses(self) -> None:
        for bus in self.rows("bus_breaker_view_buses"):
            if self._levels[level := bus["voltage_level_id"]]["topology_kind"] != "NODE_BREAKER":
                position = self._add_level_bus(bus["id"], level, bus["v_mag"], bus["v_angle"], bus["bus_id"])
                self._positions[bus["id"]] = position

    def _add_nodes(self) -> None:
        """The import makes a busbar section of each connectivity node, under that node's mRID."""
        for busbar in self.rows("busbar_sections"):
            level = busbar["voltage_level_id"]
            position = self._add_level_bus(
                busbar["id"], level, busbar["v"], busbar["angle"], busbar["bus_id"]
            )
            self._positions[level, busbar["node"]] = position
            self.draft.labels[self.draft.buses[position].id] = Label(busbar["name"])
        switches = self.rows("switches")
        # An open fictitious switch stands for a terminal that the file marks as disconnected.
        marks: dict[str, list[Row]] = defaultdict(list)
        for switch in filter(_marks_terminal, switches):
            marks[switch["voltage_level_id"]].append(switch)
        for level_id, level in self._levels.items():
            if level["topology_kind"] == "NODE_BREAKER":
                self._join_terminals(level_id, marks[level_id])
        for switch in switches:
            if not _marks_terminal(switch):
                self._add_switch(switch)

    def _join_terminals(self, level: str, marks: list[Row]) -> None:
        """Each terminal has a node of its own, which an internal connection ties to its connectivity node."""
        topology = self.imported.get_node_breaker_topology(level)
        ties = [(first, second, False) for first, second in topology.internal_connections.to_numpy().tolist()]
        ties += [(mark["node1"], mark["node2"], mark["open"]) for mark in marks]
        neighbours: dict[int, list[tuple[int, bool]]] = defaultdict(list)
        for first, second, is_open in ties:
            neighbours[first].append((second, is_open))
            neighbours[second].append((first, is_open))
        nodes = topology.nodes.index.tolist()
        for start in sorted(nodes, key=lambda node: (level, node) not in self._positions):
            if (level, start) not in self._positions:
                self._positions[level, start] = self._add_level_bus(f"{level}_n{start}", level, 0, 0, "")
            pending = [start]
            while pending:
                node = pending.pop()
                for other, is_open in neighbours[node]:
                    if (level, other) not in self._positions:
                        self._positions[level, other] = self._positions[level, node]
                        pending.append(other)
                        if is_open or (level, node) in self._disconnected:
                            self._disconnected.add((level, other))

    def _add_switch(self, switch: Row) -> None:
        level = switch["voltage_level_id"]
        ends = switch | {"voltage_level1_id": level, "voltage_level2_id": level}
        ends |= {"connected1": True, "connected2": True}
        (from_bus, from_on), (to_bus, to_on) = self.terminal(ends, "1"), self.terminal(ends, "2")
        switch_id = self.link_id("switch", switch, from_bus, to_bus)
        closed = from_on and to_on and not switch["open"]
        self.draft.switches.append(SwitchRow(switch_id, from_bus, to_bus, closed, switch["kind"] != "DISCONNECTOR"))


def _marks_terminal(switch: Row) -> bool:
    return bool(switch["fictitious"]) and switch["id"].endswith("_SW_fict") and switch["node1"] >= 0
