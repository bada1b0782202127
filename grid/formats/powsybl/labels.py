"""The name, substation, voltage level, area and place of each bus. Equipment takes them from its buses."""

import math
import re
from dataclasses import replace

from gridmargin.grid.directory import Label, is_mrid
from gridmargin.grid.formats.powsybl.files import FileFormat
from gridmargin.grid.formats.powsybl.network import PowsyblNetwork, Row

# What exporters call a node that nobody has named: "17", "$BUS_1219", "CN_12", "Terminal(3)", "S1_VL_4_CN".
_SERIAL_NAME = re.compile(r"\$.*|.*_\d+_CN|(?:CN|(?:Connectivity ?)?Node|Terminal)?[\W\d_]*", re.IGNORECASE)
_NO_REGION = "default region"  # where pypowsybl exports substations that have none


def add_labels(network: PowsyblNetwork) -> None:
    draft = network.draft
    ids = [row["id"] for _, row, _ in network.equipment()]
    draft.opaque_ids = network.format == FileFormat.CGMES or 2 * sum(map(is_mrid, ids)) > len(ids)
    substations = {row["id"]: row for row in network.rows("substations")}
    areas, places = _areas(network), _places(network)
    levels = {}
    for level_id, level in network.levels.items():
        substation = substations.get(level["substation_id"], {"id": ""})
        levels[level_id] = Label(
            "",
            _place_name(network, substation),
            _place_name(network, level),
            areas.get(level_id) or _region(network, substation),
            *places.get(level["substation_id"], (math.nan, math.nan)),
        )
    names = _bus_names(network, levels)
    for position, level_id in network.level_of.items():
        draft.labels[draft.buses[position].id] = replace(levels[level_id], name=names[position])


def _place_name(network: PowsyblNetwork, row: Row) -> str:
    """UCTE has no substations or voltage levels, and pypowsybl makes them from the nodes' codes."""
    return str(row["id"]) if network.format == FileFormat.UCTE else network.name(row)


def _areas(network: PowsyblNetwork) -> dict[str, str]:
    """The area of each voltage level that is in one. A control area comes before a bidding zone."""
    areas = {row["id"]: row for row in network.rows("areas")}
    members = sorted(
        network.rows("areas_voltage_levels"), key=lambda row: areas[row["id"]]["area_type"] == "ControlArea"
    )
    return {row["voltage_level_id"]: network.place(areas[row["id"]]) for row in members}


def _region(network: PowsyblNetwork, substation: Row) -> str:
    """pypowsybl keeps a CGMES substation's region as its tag."""
    tags = substation.get("geo_tags", "") if network.format == FileFormat.CGMES else ""
    return str(("" if tags == _NO_REGION else tags) or substation.get("country", ""))


def _places(network: PowsyblNetwork) -> dict[str, tuple[float, float]]:
    """The latitude and longitude of each substation that has them."""
    cim, rows = network.cim, network.extension("substationPosition")
    places = {substation: (row["latitude"], row["longitude"]) for substation, row in rows.items()}
    located = {each["Location"]: each.mrid for each in cim.of_kind("Substation") if each["Location"]}
    for point in cim.of_kind("PositionPoint"):
        substation = cim[point["Location"]]["PowerSystemResources"] or located.get(point["Location"], "")
        latitude, longitude = point.number("yPosition"), point.number("xPosition")
        if cim[substation].kind != "Substation":
            continue
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            places.setdefault(substation, (latitude, longitude))
        else:
            network.draft.warn(network.place_of(substation), "a position that is not in degrees is not used")
    return places


def _bus_names(network: PowsyblNetwork, levels: dict[str, Label]) -> dict[int, str]:
    """Its busbar's name, or its own, or one made from its voltage level and what is connected to it."""
    names = {}
    nodes = {network.nodes[row["id"]] for row in network.rows("busbar_sections")}
    for bus in network.level_of:
        own = network.draft.labels[network.draft.buses[bus].id].name
        is_serial = bus in nodes and bus not in network.busbars and _SERIAL_NAME.fullmatch(own)
        names[bus] = network.busbars.get(bus) or ("" if is_serial else own)
    # Equipment has the first claim to its node, and then breakers.
    ends = [(row, side) for _, row, sides in network.equipment() for side in sides]
    switches = sorted(network.switches, key=lambda row: row["kind"] == "DISCONNECTOR")
    taken = set(names.values())
    for row, side in (*ends, *((row, side) for row in switches for side in "12")):
        bus, name = network.terminal(row, side)[0], network.name(row)
        if name and not names[bus]:
            level = levels[network.level_of[bus]]
            made = _node_name(level, network.draft.buses[bus].base_kv, name)
            if made not in taken:
                names[bus] = made
                taken.add(made)
    return names


def _node_name(level: Label, kv: float, equipment: str) -> str:
    place = level.voltage_level
    if not re.search(r"[^\W\d]", place.lower().removesuffix("kv")):  # many are called just "380 kV"
        place = f"{level.substation} {kv:g} kV".strip()
    return f"{equipment} node" if place in equipment else f"{place} at {equipment}"
