"""The point list: what each telemetered value measures, and in which unit."""

from dataclasses import dataclass
from enum import IntEnum

from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.names import Names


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


@dataclass(frozen=True, eq=False)
class PointList:
    """Points in the file's order.

    A value arrives raw. `raw·scale + offset` is in the point's `unit`, as `sigma` is. That times
    `per_unit` is what the solvers use: per unit on the grid's base (ratings too), radians, or the
    plain status or tap ratio.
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

    def __len__(self) -> int:
        return len(self.names)

    def to_solver_units(self, raw: Floats) -> Floats:
        """Convert raw values, one for each point."""
        return (raw * self.scale + self.offset) * self.per_unit

    def to_raw(self, values: Floats) -> Floats:
        """The inverse of `to_solver_units`."""
        return (values / self.per_unit - self.offset) / self.scale
