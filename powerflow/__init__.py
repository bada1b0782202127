"""The AC power flow and its controls. It imports `grid` and `kernel`."""

from gridmargin.powerflow.solver import PowerFlow

__all__ = ["PowerFlow"]
