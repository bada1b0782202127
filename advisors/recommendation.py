"""What an advisor returns."""

from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import Literal

from gridmargin.assessors.report import Boundary, Violation

Control = Literal["p_mw", "vm_pu", "tap", "shift_deg", "b_mvar", "x_pu"]


@dataclass(frozen=True)
class Action:
    """One setting to change. `from_` is its present value, which also answers to the name "from"."""

    element: str
    control: Control
    from_: float
    to: float


setattr(Action, "from", property(attrgetter("from_")))


@dataclass(frozen=True)
class Standing:
    """How the grid stands: its broken limits, worst first, and its few nearest boundaries, nearest first."""

    violations: tuple[Violation, ...]
    boundaries: tuple[Boundary, ...]


@dataclass(frozen=True)
class Recommendation:
    """Actions that an AC power flow confirmed, and how the grid stands without and with them.

    "secure": no violation is left and the asked margin holds; there are no actions if none was needed.
    "improved": the actions help, but a violation or a near boundary remains.
    "none": nothing was found that helps; there are no actions, and `after` is `before`.
    """

    status: Literal["secure", "improved", "none"]
    actions: tuple[Action, ...]
    before: Standing
    after: Standing
    message: str
    time: datetime | None = None  # of the state that it answers
