"""Where the grid is: its state, and how far to trust it. It imports `powerflow`, `grid` and `kernel`."""

from gridmargin.estimators.estimator import StateEstimator

__all__ = ["StateEstimator"]
