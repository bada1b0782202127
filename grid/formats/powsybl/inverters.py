"""Solar parks, wind parks and batteries as CGMES 3.0 models them, which pypowsybl does not import."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from gridmargin.grid.formats.powsybl.cim import Cim, CimObject

_SOURCES = {"PhotoVoltaicUnit": "SOLAR", "PowerElectronicsWindUnit": "WIND", "BatteryUnit": "STORAGE"}


def inverter_rows(cim: Cim, bus_of: Callable[[CimObject], int | None]) -> Iterator[dict[str, Any]]:
    """A row for each power electronics connection, with the columns of pypowsybl's generators."""
    units = defaultdict(list)
    for unit in cim.of_kind(*_SOURCES, "PowerElectronicsUnit"):
        units[unit["PowerElectronicsConnection"]].append(unit)
    for inverter in cim.of_kind("PowerElectronicsConnection"):
        terminals, own = cim.terminals.get(inverter.mrid, []), units[inverter.mrid]
        if len(terminals) != 1 or (bus := bus_of(terminals[0])) is None:
            continue
        mw = 0.0 - inverter.number("p")
        # Without its units' limits, it stays where it is.
        low, high = (sum(unit.number(limit) for unit in own) if own else mw for limit in ("minP", "maxP"))
        yield {
            "id": inverter.mrid,
            "bus": bus,
            "bus_id": "",
            "bus_breaker_bus_id": "",
            "connected": terminals[0].flag("connected", True),
            "energy_source": _SOURCES.get(own[0].kind, "") if own else "",
            "target_p": mw,
            "target_q": 0.0 - inverter.number("q"),
            "min_p": mw if math.isnan(low) else low,
            "max_p": mw if math.isnan(high) else high,
            "min_q_at_target_p": inverter.number("minQ"),
            "max_q_at_target_p": inverter.number("maxQ"),
            "target_v": math.nan,
        }
