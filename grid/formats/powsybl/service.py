"""Which equipment of a CGMES model is out of service, and which was only switched out when it was exported.

A file marks equipment as out with `Equipment.inService`, or with `connected` on its terminals. Exporters put
the same marks on all that is dead behind an open breaker, and that must return when the breaker closes. So a
mark is dropped where an open switch keeps the equipment out anyway, which leaves the file's state as it is.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from gridmargin.grid.formats.powsybl.network import PowsyblNetwork, Row, components

_SOURCES = ("generators", "batteries", "inverters", "static_var_compensators")
# A line that draws less than this may hang from a live bus without changing the file's state.
_NEGLIGIBLE_MVAR = 1.0


@dataclass
class _Equipment:
    """A closed switch or any other equipment, with the file's marks."""

    table: str
    row: Row
    sides: tuple[str, ...]
    buses: list[int]
    connected: list[bool]  # at each end
    in_service: bool
    is_source: bool = False

    @property
    def joined(self) -> list[int]:
        """The buses that it joins in the file's state."""
        return [bus for bus, on in zip(self.buses, self.connected, strict=True) if on and self.in_service]

    @property
    def is_marked(self) -> bool:
        return len(self.joined) < len(self.buses)


def decide_service(network: PowsyblNetwork) -> None:
    """Fill the network's `connected` and `dark`."""
    decision = _Decision(network)
    network.dark = {bus for bus in range(len(network.draft.buses)) if decision.is_dark(bus)}
    for each in decision.equipment:
        if each.is_marked:
            connected = decision.connections(each)
            network.connected |= {
                (each.row["id"], side): on for side, on in zip(each.sides, connected, strict=True)
            }
            if (
                each.table != "switches"
                and not all(connected)
                and any(map(decision.is_switched_out, each.buses))
            ):
                cause = "equipment that is marked as out does not return with its breaker alone"
                network.draft.warn(network.place(each.row), cause)
        if each.table == "boundary_lines":
            exchanging = network.cim.in_service(each.row.get("CGMES.EquivalentInjection", ""))
            network.connected[each.row["id"], "exchange"] = exchanging or decision.is_switched_out(
                each.buses[-1]
            )


class _Decision:
    def __init__(self, network: PowsyblNetwork) -> None:
        self._network = network
        self._boundary: dict[str, int] = {}  # boundary nodes are numbered after the buses
        closed = [("switches", row, ("1", "2")) for row in network.switches if not row["open"]]
        self.equipment = [self._read(*each) for each in (*closed, *network.equipment())]
        count = len(network.draft.buses) + len(self._boundary)
        self._island = components(count, (pair for each in self.equipment for pair in pairwise(each.joined)))
        self._live = {
            self._island[each.joined[-1]] for each in self.equipment if each.is_source and each.joined
        }

        # A zone is all that is dark and would be joined without the marks.
        dead = [each for each in self.equipment if all(map(self.is_dark, each.buses))]
        self._zone = components(count, (pair for each in dead for pair in pairwise(each.buses)))
        borders = [
            each
            for each in self.equipment
            if each.table == "switches" and not all(map(self.is_dark, each.buses))
        ]
        opened = [network.terminal(row, side)[0] for row in network.switches if row["open"] for side in "12"]
        self._behind_switch = {self._zone[bus] for bus in (*opened, *(b for it in borders for b in it.buses))}
        others = [each for each in self.equipment if each.table != "switches"]
        self._terminals = Counter(self._zone[bus] for each in (*others, *borders) for bus in each.buses)
        self._with_customers = self._zones_with_customers()

    def _read(self, table: str, row: Row, sides: tuple[str, ...]) -> _Equipment:
        network, cim = self._network, self._network.cim
        buses, connected = map(list, zip(*(network.terminal(row, side) for side in sides), strict=True))
        is_source = table in _SOURCES or (table == "vsc_converter_stations" and row["voltage_regulator_on"])
        if table == "boundary_lines":
            node = self._boundary.setdefault(row["tie_line_id"] or row["id"], len(self._boundary))
            sides, buses = (*sides, "boundary"), [*buses, len(network.draft.buses) + node]
            connected.append(row["paired"] or connected[0])
            is_source = cim.is_at_slack(row.get("CGMES.EquivalentInjection", ""))
        return _Equipment(table, row, sides, buses, connected, cim.in_service(row["id"]), is_source)

    def _zones_with_customers(self) -> set[int]:
        """Where a unit that returned would supply more than its own auxiliaries."""
        lines = [each.buses[0] for each in self.equipment if each.table in ("lines", "boundary_lines")]
        beyond_a_plant = {self._zone[bus] for bus in (*self._network.busbars, *lines)}
        return {
            zone
            for each in self.equipment
            if each.table in ("loads", "boundary_lines", "lcc_converter_stations")
            and ((zone := self._zone[each.buses[0]]) in beyond_a_plant or not each.is_marked)
        }

    def is_dark(self, bus: int) -> bool:
        return self._island[bus] not in self._live

    def is_switched_out(self, bus: int) -> bool:
        return self.is_dark(bus) and self._zone[bus] in self._behind_switch

    def connections(self, equipment: _Equipment) -> list[bool]:
        """Whether each end of marked equipment is connected in the model."""
        buses, everywhere = equipment.buses, [True] * len(equipment.buses)
        as_marked = [on and equipment.in_service for on in equipment.connected]
        live = [bus for bus in buses if not self.is_dark(bus)]
        if not live:
            supplies = equipment.is_source and self._zone[buses[0]] in self._with_customers
            return everywhere if self.is_switched_out(buses[0]) and not supplies else as_marked
        # An end may be energised if there is nothing more between it and the open switch.
        bare = [self.is_switched_out(bus) and self._terminals[self._zone[bus]] == 1 for bus in buses]
        if any(bus in live for bus in equipment.joined):
            return [on or is_bare for on, is_bare in zip(as_marked, bare, strict=True)]
        if (
            len(live) == 1
            and 0 < sum(bare) == len(buses) - 1
            and self._charging_mvar(equipment) < _NEGLIGIBLE_MVAR
        ):
            return everywhere
        return [
            on or (equipment.in_service and self.is_switched_out(bus))
            for on, bus in zip(as_marked, buses, strict=True)
        ]

    def _charging_mvar(self, equipment: _Equipment) -> float:
        row, kv = equipment.row, self._network.draft.buses[equipment.buses[0]].base_kv
        siemens = {"lines": ("b1", "b2"), "boundary_lines": ("b",)}.get(equipment.table, ())
        return abs(sum(float(row[column]) for column in siemens)) * kv**2
