"""What an estimate says about its input."""

from dataclasses import dataclass
from typing import Literal

Cause = Literal["sign", "scale", "frozen", "clock", "implausible", "unknown"]
ParameterName = Literal["tap", "shift_deg", "b_mvar", "r_pu", "x_pu", "b_pu"]


@dataclass(frozen=True)
class RejectedPoint:
    """A point that is left out because it disagrees with the others. Values are in the point's unit."""

    point: str
    element: str
    name: str
    value: float
    expected: float
    normalised_residual: float
    cause: Cause


@dataclass(frozen=True)
class SuspectBranch:
    """A branch whose measurements contradict its status. The estimate uses the status that fits."""

    element: str
    name: str
    reported: Literal["closed", "open"]
    estimated: Literal["closed", "open"]
    # Set where this branch's status was kept, but flipping it would fit as well as flipping that one did.
    instead_of: str | None = None


@dataclass(frozen=True)
class SuspectSwitch:
    """A switch whose status the measurements contradict. The estimate uses the status that fits."""

    element: str
    name: str
    reported: Literal["closed", "open"]
    estimated: Literal["closed", "open"]
    alternatives: tuple[str, ...]  # the ids of switches that would fit as well
    # "misfit": the reported status does not fit. "no_flow": it would fit, but what lies behind the switch
    # should carry power and carries none.
    evidence: Literal["misfit", "no_flow"] = "misfit"


@dataclass(frozen=True)
class ModelFinding:
    """A parameter that differs from the grid file by more than its uncertainty."""

    element: str
    name: str
    parameter: ParameterName
    model: float  # the file's value
    estimated: float
    sigma: float


@dataclass(frozen=True)
class PointEstimate:
    """One analog point, in its own unit. A value that is not known is NaN."""

    point: str
    measured: float
    estimated: float
    sigma: float  # of the measurement
    used: bool
