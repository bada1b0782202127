"""Generators, loads, shunts, static var compensators and DC links."""

import math
from collections import defaultdict

from gridmargin.grid.formats.draft import GeneratorRow, LoadRow, ShuntRow, plain
from gridmargin.grid.formats.powsybl.network import Network, Row, bound, given
from gridmargin.grid.model import BusKind, SwitchedShunt

# What makes a generator's row of a device that only gives or takes Mvar.
_NO_MW = {"target_p": 0.0, "min_p": 0.0, "max_p": 0.0}


def add_injections(network: Network) -> None:
    units = network.rows("generators") + network.rows("batteries")
    _choose_references(network, [(row, add_generator(network, row, *network.terminal(row))) for row in units])
    for load in network.rows("loads"):
        bus, connected = network.terminal(load)
        p_mw, q_mvar = network.number(load, "p0"), network.number(load, "q0")
        network.draft.loads.append(
            LoadRow(network.injection_id("load", load, bus), bus, p_mw, q_mvar, connected)
        )
    _add_shunts(network)
    _add_compensators(network)
    _add_dc_links(network)


def add_generator(network: Network, row: Row, bus: int, connected: bool) -> GeneratorRow:
    """Add a row with a generator's columns. Its Mvar limits are those at its scheduled MW."""
    q_mvar = given(row["target_q"], -given(row.get("q", 0), 0))
    generator = GeneratorRow(
        id=network.injection_id("gen", row, bus),
        bus=bus,
        regulated_bus=bus,
        vm_set=network.draft.buses[bus].vm,
        p_mw=network.number(row, "target_p"),
        q_mvar=q_mvar,
        q_min_mvar=q_mvar,
        q_max_mvar=q_mvar,
        p_min_mw=bound(row["min_p"], -math.inf),
        p_max_mw=bound(row["max_p"], math.inf),
        in_service=connected,
    )
    if not row.get("voltage_regulator_on"):
        network.draft.gens.append(generator)
        return generator
    generator.regulated_bus = network.regulated(row, "regulated_bus_id", bus)
    generator.vm_set = network.number(row, "target_v") / network.draft.buses[generator.regulated_bus].base_kv
    generator.q_min_mvar = bound(row.get("min_q_at_target_p", math.nan), -math.inf)
    generator.q_max_mvar = bound(row.get("max_q_at_target_p", math.nan), math.inf)
    network.draft.add_regulator(generator)
    return generator


def _choose_references(network: Network, units: list[tuple[Row, GeneratorRow]]) -> None:
    """The units at the file's slack nodes, or else its unit of first priority, or the largest regulator."""
    slacks = set(network.imported.get_extensions("slackTerminal")["bus_id"]) - {""}
    priorities = network.imported.get_extensions("referencePriorities")["priority"].to_dict()

    def rank(unit: tuple[Row, GeneratorRow]) -> tuple[float, ...]:
        row, gen = unit
        priority = priorities.get(row["id"]) or math.inf
        return priority, not row.get("voltage_regulator_on"), -gen.p_max_mw, -gen.p_mw

    running = [(row, gen) for row, gen in units if gen.in_service and row["bus_id"]]
    at_slack = [(row, gen) for row, gen in running if row["bus_id"] in slacks]
    if slacks and not at_slack:
        network.draft.warn(plain(min(slacks)), "the slack node has no generator, so another is the reference")
    for _, gen in at_slack or sorted(running, key=rank)[:1]:
        network.draft.buses[gen.bus].kind = BusKind.REFERENCE


def _add_shunts(network: Network) -> None:
    draft = network.draft
    siemens: dict[str, set[float]] = defaultdict(lambda: {0.0})
    for row in network.rows("linear_shunt_compensator_sections"):
        siemens[row["id"]] |= {row["b_per_section"] * count for count in range(row["max_section_count"] + 1)}
    for row in network.rows("non_linear_shunt_compensator_sections"):
        siemens[row["id"]].add(row["b"])
    for shunt in network.rows("shunt_compensators"):
        bus, connected = network.terminal(shunt)
        to_mva = draft.buses[bus].base_kv ** 2
        g_mw, b_mvar = given(shunt["g"], 0) * to_mva, network.number(shunt, "b") * to_mva
        if shunt["voltage_regulation_on"]:
            regulated = network.regulated(shunt, "regulating_bus_id", bus)
            kv, half_band = network.number(shunt, "target_v"), given(shunt["target_deadband"], 0) / 2
            low, high = ((kv + offset) / draft.buses[regulated].base_kv for offset in (-half_band, half_band))
            steps = tuple(b * to_mva for b in sorted(siemens[shunt["id"]]))
            draft.switched_shunts.append(SwitchedShunt(len(draft.shunts), steps, regulated, low, high))
        draft.shunts.append(ShuntRow(network.injection_id("shunt", shunt, bus), bus, g_mw, b_mvar, connected))


def _add_compensators(network: Network) -> None:
    """A static var compensator is a generator of Mvar alone, with its range at the stored voltage."""
    for row in network.rows("static_var_compensators"):
        bus, connected = network.terminal(row)
        kv = network.draft.buses[bus].vm * network.draft.buses[bus].base_kv
        holds_voltage = row["regulating"] and row["regulation_mode"] == "VOLTAGE"
        as_generator = row | _NO_MW
        as_generator["voltage_regulator_on"] = holds_voltage
        # Its target counts what it consumes.
        as_generator["target_q"] = (
            math.nan if holds_voltage else -row["target_q"] if row["regulating"] else 0.0
        )
        as_generator["min_q_at_target_p"] = row["b_min"] * kv * kv
        as_generator["max_q_at_target_p"] = row["b_max"] * kv * kv
        add_generator(network, as_generator, bus, connected)
        network.draft.warn(
            network.place(row), "a static var compensator is read as a generator of Mvar alone"
        )


def _add_dc_links(network: Network) -> None:
    stations = {
        row["id"]: row for kind in ("lcc", "vsc") for row in network.rows(f"{kind}_converter_stations")
    }
    for link in network.rows("hvdc_lines"):
        ends = [stations[link[f"converter_station{side}_id"]] for side in "12"]
        rectifier, inverter = (
            ends if link["converters_mode"].startswith("SIDE_1_RECTIFIER") else reversed(ends)
        )
        # The target is what the rectifier takes from its AC bus. Loss factors are in per cent.
        drawn = network.number(link, "target_p") if all(network.terminal(end)[1] for end in ends) else 0.0
        sent = drawn * (1 - rectifier["loss_factor"] / 100)
        arrived = sent - link["r"] * (sent / link["nominal_v"]) ** 2
        _add_converter(network, rectifier, -drawn)
        _add_converter(network, inverter, arrived * (1 - inverter["loss_factor"] / 100))
        network.draft.warn(network.place(link), "a DC line is read as fixed injections at its converters")


def _add_converter(network: Network, station: Row, mw: float) -> None:
    bus, connected = network.terminal(station)
    if "power_factor" in station:
        mvar = -abs(mw * math.tan(math.acos(network.number(station, "power_factor"))))
    elif station["voltage_regulator_on"]:
        mvar = 0.0
        add_generator(network, station | _NO_MW, bus, connected)
    else:
        mvar = given(station["target_q"], 0) if connected else 0.0
    network.draft.buses[bus].fixed_mva += complex(mw, mvar)
