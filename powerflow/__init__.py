"""The AC power flow, its controls and remedies, and the collapse margin. It imports `grid` and `kernel`."""

from gridmargin.powerflow.collapse import Transfer, collapse_margin
from gridmargin.powerflow.robust.remedies import adjust_reactances, shed_load
from gridmargin.powerflow.solver import PowerFlow

__all__ = ["PowerFlow", "Transfer", "adjust_reactances", "collapse_margin", "shed_load"]
