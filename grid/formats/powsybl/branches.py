"""Lines, boundary lines and transformers, with their ratings and tap changers."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

from gridmargin.grid.formats.draft import BranchRow, LoadRow, SwitchRow, plain
from gridmargin.grid.formats.powsybl.injections import add_generator
from gridmargin.grid.formats.powsybl.network import Network, Row, bound, given
from gridmargin.grid.model import BusKind, TapChanger

_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": "", "": ""}
_PERMANENT = -1  # the acceptable duration of a permanent limit


def add_branches(network: Network) -> None:
    converter = _Converter(network)
    for line in network.rows("lines"):
        converter.add_line(line)
    for transformer in network.rows("2_windings_transformers"):
        converter.add_two_winding(transformer)
    for transformer in network.rows("3_windings_transformers"):
        converter.add_three_winding(transformer)
    converter.add_boundary_lines()
    converter.add_tap_changers()


class _Converter:
    def __init__(self, network: Network) -> None:
        self._network, self._draft = network, network.draft
        self._windings: dict[tuple[str, str], int] = {}  # the branch of each transformer and side
        self._limits: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for limit in network.rows("loading_limits"):
            if limit["type"] == "ACTIVE_POWER":
                self._draft.warn(plain(limit["element_id"]), "limits on active power are not monitored")
            elif 0 < bound(limit["value"], 0) < math.inf:
                self._limits[limit["element_id"], _SIDES[limit["side"]]].append(limit)

    def add_line(self, line: Row) -> None:
        ends = [self._network.terminal(line, side) for side in "12"]
        branch_id = self._network.link_id("branch", line, ends[0][0], ends[1][0])
        z, y_from, y_to = (self._complex(line, *pair) for pair in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
        self._add(branch_id, line, "12", ends, z, y_from, y_to)

    def add_two_winding(self, transformer: Row) -> None:
        ends = [self._network.terminal(transformer, side) for side in "12"]
        branch_id = self._network.link_id("branch", transformer, ends[0][0], ends[1][0])
        self._add_winding(branch_id, transformer, "", ends)

    def add_three_winding(self, transformer: Row) -> None:
        label = plain(transformer["id"])
        kv, angle_deg = (float(transformer.get(column) or "nan") for column in ("v", "angle"))
        star = self._network.add_bus(f"star_{label}", transformer["rated_u0"], kv, angle_deg)
        for side in "123":
            branch_id = self._draft.unique(f"branch:{label}-{side}", label)
            self._add_winding(
                branch_id, transformer, side, [self._network.terminal(transformer, side), (star, True)]
            )

    def add_boundary_lines(self) -> None:
        """A line ends at a boundary node: with the neighbour's line if that is in the model, else a load."""
        network, draft = self._network, self._draft
        lines = network.rows("boundary_lines")
        generation = {row["id"]: row for row in network.rows("boundary_lines_generation")}
        keys = Counter(line["pairing_key"] for line in lines)
        nodes: dict[str, int] = {}
        for line in lines:
            bus, connected = network.terminal(line)
            key, link = line["pairing_key"], line["tie_line_id"] or line["id"]
            if link not in nodes:
                label = key if key and (line["paired"] or keys[key] == 1) else f"boundary_{line['id']}"
                stored = line["boundary_v_mag"], line["boundary_v_angle"]
                nodes[link] = network.add_bus(label, draft.buses[bus].base_kv, *stored)
            node = nodes[link]
            z, y = self._complex(line, "r", "x"), self._complex(line, "g", "b")
            ends = [(bus, connected), (node, connected or line["paired"])]
            self._add(network.link_id("branch", line, bus, node), line, [""], ends, z, y, 0j)
            if not line["paired"]:
                demand = self._complex(line, "p0", "q0")
                load_id = network.injection_id("load", line, node)
                draft.loads.append(LoadRow(load_id, node, demand.real, demand.imag, connected))
                # UCTE gives every boundary node a generator, nearly always an idle one.
                unit = generation.get(line["id"], {})
                if any(unit.get(column) for column in ("target_p", "target_q", "voltage_regulator_on")):
                    add_generator(network, unit, node, connected)

    def add_tap_changers(self) -> None:
        network, draft = self._network, self._draft
        ratios: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for step in network.rows("ratio_tap_changer_steps"):
            ratios[step["id"], step["side"]][step["position"]] = step["rho"]
        for changer in network.rows("ratio_tap_changers"):
            if not changer["regulating"] or not changer["regulating_bus_id"]:
                continue
            branch = self._windings[changer["id"], _SIDES[changer["side"]]]
            steps, row = ratios[changer["id"], changer["side"]], draft.branches[branch]
            taps = sorted({row.tap * steps[changer["tap"]] / rho for rho in steps.values() if rho > 0})
            bus = network.regulated(changer, "regulating_bus_id", row.to_bus)
            kv, half_band = network.number(changer, "target_v"), given(changer["target_deadband"], 0) / 2
            low, high = ((kv + offset) / draft.buses[bus].base_kv for offset in (-half_band, half_band))
            draft.tap_changers.append(TapChanger(branch, tuple(taps), bus, low, high))
        for changer in network.rows("phase_tap_changers"):
            if changer["regulating"]:
                draft.warn(network.place(changer), "a phase shifter that controls a flow keeps its setting")

    def _complex(self, row: Row, real: str, imaginary: str) -> complex:
        return complex(self._network.number(row, real), self._network.number(row, imaginary))

    def _add_winding(self, branch_id: str, row: Row, leg: str, ends: list[tuple[int, bool]]) -> None:
        """pypowsybl's order is: end 1, the ratio rho∠alpha, the magnetising admittance, z, end 2."""
        z = self._complex(row, f"r{leg}_at_current_tap", f"x{leg}_at_current_tap")
        y = self._complex(row, f"g{leg}_at_current_tap", f"b{leg}_at_current_tap")
        rho = self._network.number(row, f"rho{leg}")
        self._windings[row["id"], leg] = len(self._draft.branches)
        branch = self._add(branch_id, row, leg or "12", ends, z, y * rho * rho, 0j)
        branch.tap /= rho
        branch.shift_deg = 0.0 - self._network.number(row, f"alpha{leg}")

    def _add(
        self,
        branch_id: str,
        row: Row,
        sides: str | list[str],
        ends: list[tuple[int, bool]],
        ohms: complex,
        from_siemens: complex,
        to_siemens: complex,
    ) -> BranchRow:
        draft = self._draft
        (from_bus, from_on), (to_bus, to_on) = ends
        from_kv, to_kv = draft.buses[from_bus].base_kv, draft.buses[to_bus].base_kv
        z = ohms * draft.base_mva / to_kv**2
        branch = BranchRow(branch_id, from_bus, to_bus, z.real, z.imag, from_on or to_on, tap=to_kv / from_kv)
        branch.y_from = from_siemens * from_kv**2 / draft.base_mva
        branch.y_to = to_siemens * to_kv**2 / draft.base_mva
        ratings = [
            pair
            for side, kv in zip(sides, (from_kv, to_kv), strict=False)
            for pair in self._ratings(row, side, kv)
        ]
        branch.rating_mva = min((normal for normal, _ in ratings), default=0.0)
        branch.emergency_mva = min((emergency for _, emergency in ratings), default=0.0)
        # Open at one end only, a branch still charges from the other.
        if to_on and not from_on:
            branch.from_bus = self._open_end(f"{branch_id.removeprefix('branch:')}_from", from_bus)
        elif from_on and not to_on:
            branch.to_bus = self._open_end(f"{branch_id.removeprefix('branch:')}_to", to_bus)
        draft.branches.append(branch)
        return branch

    def _open_end(self, label: str, bus: int) -> int:
        draft = self._draft
        end_id = draft.unique(f"bus:{label}", label)
        end = draft.add_bus(replace(draft.buses[bus], id=end_id, kind=BusKind.LOAD, fixed_mva=0j))
        draft.switches.append(SwitchRow(draft.unique(f"switch:{label}", label), bus, end, False))
        return end

    def _ratings(self, row: Row, side: str, base_kv: float) -> list[tuple[float, float]]:
        """For each kind of limit at one end, in MVA: the permanent one, and the longest temporary one."""
        ratings = []
        for kind, to_mva in (("CURRENT", math.sqrt(3) * base_kv / 1000), ("APPARENT_POWER", 1.0)):
            limits = self._limits.get((row["id"], side), ())
            mva = {
                limit["acceptable_duration"]: limit["value"] * to_mva
                for limit in limits
                if limit["type"] == kind
            }
            if normal := mva.get(_PERMANENT):
                if mva[max(mva)] < normal:
                    self._draft.warn(
                        self._network.place(row), "a temporary limit below the permanent one is not used"
                    )
                ratings.append((normal, max(normal, mva[max(mva)])))
        return ratings
