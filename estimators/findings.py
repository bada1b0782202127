"""What an estimate says about its input."""

from dataclasses import dataclass
from typing import Literal

Cause = Literal["sign", "scale", "frozen", "clock", "implausible", "unknown"]


@dataclass(frozen=True)
class RejectedPoint:
    """A point that is left out because it disagrees with the others. Values are in the point's unit."""

    point: str
    element: str
    value: float
    expected: float
    normalised_residual: float
    cause: Cause


@dataclass(frozen=True)
class SuspectBranch:
    """A branch whose measurements contradict its status. The estimate uses the status that fits."""

    element: str
    reported: Literal["closed", "open"]
    estimated: Literal["closed", "open"]
    # Set where this branch's status was kept, but flipping it would fit as well as flipping that one did.
    instead_of: str | None = None
