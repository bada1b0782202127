"""Plausible point lists for a grid, as rows for `write_points`."""

from collections.abc import Iterable, Iterator

import numpy as np

from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of

Row = dict[str, str]

# Of a phasor's magnitude as a share of nominal, and of its angle in degrees: well inside the standard's 1 %.
_PMU_SIGMA, _PMU_SIGMA_DEG = 0.001, 0.02


def scada_rows(grid: Grid) -> Iterator[Row]:
    """A voltage at each bus; MW, Mvar and status of each branch and generator; MW and Mvar of each load."""
    for bus, base_kv in zip(grid.buses.ids, grid.buses.base_kv, strict=True):
        yield _row(bus, "KV", "vm", "kV") if base_kv > 0 else _row(bus, "PU", "vm", "pu")
    lead = network_of(grid).topology.lead
    # The flow between two merged buses follows from no voltage.
    metered = lead[grid.branches.from_bus] != lead[grid.branches.to_bus]
    for branch, has_flow in zip(grid.branches.ids, metered, strict=True):
        yield from _powers(branch, "from") if has_flow else ()
        yield _row(branch, "CB", "status")
    for gen in grid.gens.ids:
        yield from _powers(gen)
        yield _row(gen, "CB", "status")
    for load in grid.loads.ids:
        yield from _powers(load)
    for switch in grid.switches.ids:
        yield _row(switch, "CB", "status")


def pmu_rows(grid: Grid, buses: Iterable[int], source: str) -> Iterator[Row]:
    """A voltage phasor at each of these buses, each in a station of its own."""
    for bus in buses:
        name, volts = grid.buses.ids[bus], grid.buses.base_kv[bus] * 1000 / np.sqrt(3)
        device = {"source": source, "address": f"{name.replace(':', ' ').upper()}/V1"}
        yield _row(name, "PMU_V", "vm", "V-ln") | device | {"sigma": f"{_PMU_SIGMA * volts:.4g}"}
        yield _row(name, "PMU_DEG", "va", "deg") | device | {"sigma": f"{_PMU_SIGMA_DEG}"}


def _powers(element: str, end: str = "") -> tuple[Row, Row]:
    return _row(element, "MW", "p", "MW") | {"end": end}, _row(element, "MVAR", "q", "Mvar") | {"end": end}


def _row(element: str, suffix: str, kind: str, unit: str = "") -> Row:
    table, _, name = element.partition(":")
    blank = dict.fromkeys(("end", "sigma", "source", "address"), "")
    return blank | {
        "point": f"{table.upper()}_{name}_{suffix}",
        "kind": kind,
        "element": element,
        "unit": unit,
    }
