"""How near the limits are. It imports `powerflow`, `grid` and `kernel`."""

from gridmargin.assessors.boundaries import BoundaryAssessor

__all__ = ["BoundaryAssessor"]
