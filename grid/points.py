"""The point list: what each telemetered value measures, and in which unit."""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.names import Names

if TYPE_CHECKING:
    from gridmargin.grid.model import Grid


class Kind(IntEnum):
    """What a point gives. The file spells these in lower case. From STATUS on, they set the model."""

    VM = 0
    VA = 1
    P = 2
    Q = 3
    IM = 4
    IA = 5
    STATUS = 6
    TAP = 7
    RATING = 8
    EMERGENCY_RATING = 9
    POSITION = 10
    SHIFT = 11
    VM_SET = 12
    REGULATING = 13
    P_MIN = 14
    P_MAX = 15


INDICATIONS = (Kind.STATUS, Kind.REGULATING)  # the kinds that are 1 or 0


class Table(IntEnum):
    """The table of the grid that holds a point's element. Element names start with these, in lower case."""

    BUS = 0
    BRANCH = 1
    GEN = 2
    LOAD = 3
    SHUNT = 4
    SWITCH = 5
    DC = 6

    @property
    def attribute(self) -> str:
        """The table's name in a `Grid`."""
        return ("buses", "branches", "gens", "loads", "shunts", "switches", "dc_links")[self]


TWO_ENDED = (Table.BRANCH, Table.SWITCH, Table.DC)


@dataclass(frozen=True, eq=False)
class PointList:
    """Points in the file's order.

    A value arrives raw. `raw·scale + offset` is in the point's `unit`, as `sigma` is. That times
    `per_unit` is what the solvers use: per unit on the grid's base (ratings too), radians, or the
    plain status, tap ratio or step number.
    """

    names: Names
    kind: Ints  # Kind
    table: Ints  # Table
    element: Ints  # position in that table
    at_to_end: Bools  # on a branch, switch or DC link: at the to end, not the from end
    sigma: Floats
    scale: Floats
    offset: Floats
    per_unit: Floats
    unit: tuple[str, ...]  # in its standard spelling, with the default filled in
    source: tuple[str, ...]  # empty for points that come over MQTT
    address: tuple[str, ...]
    path: str  # where the list came from, and each point's line, for messages
    line: Ints
    has_sigma: Bools  # False where `sigma` is the default
    accuracy: Floats  # the error as a share of the reading, beside `sigma`; NaN where the list gives none
    deadband: Floats  # the change that is not reported, in the point's unit; 0 where there is none

    def __len__(self) -> int:
        return len(self.names)

    def to_solver_units(self, raw: Floats) -> Floats:
        """Convert raw values, one for each point."""
        return (raw * self.scale + self.offset) * self.per_unit

    def to_raw(self, values: Floats) -> Floats:
        """The inverse of `to_solver_units`."""
        return (values / self.per_unit - self.offset) / self.scale


def terminal_buses(grid: "Grid", points: PointList) -> Ints:
    """The bus of the file at which each point sits. A set point sits at the bus that it regulates."""
    return buses_at(grid, points.kind, points.table, points.element, points.at_to_end)


def buses_at(grid: "Grid", kind: Ints, table: Ints, element: Ints, at_to_end: Bools) -> Ints:
    """`terminal_buses`, from the columns of a list that is still being read. A row with no table gets −1."""
    # Each element has two places: its from end and its to end, or its bus and the bus that it regulates.
    size = len(grid.buses.ids)
    ends = {Table.BUS: (np.arange(size),) * 2, Table.GEN: (grid.gens.bus, grid.gens.regulated_bus)}
    ends |= {Table.LOAD: (grid.loads.bus,) * 2, Table.SHUNT: (grid.shunts.bus,) * 2}
    for each in TWO_ENDED:
        rows = getattr(grid, each.attribute)
        ends[each] = rows.from_bus, rows.to_bus
    places = np.concatenate([*(np.stack(ends[each], axis=1) for each in Table), [[-1, -1]]])
    first = np.cumsum([0, *(len(ends[each][0]) for each in Table)])
    second = np.where(table == Table.GEN, kind == Kind.VM_SET, at_to_end)
    bus: Ints = places.ravel()[2 * (first[table] + np.maximum(element, 0)) + second]
    return bus
