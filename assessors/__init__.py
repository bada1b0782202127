"""How near the limits are. It imports `powerflow`, `grid` and `kernel`."""

from gridmargin.assessors.boundaries import BoundaryAssessor
from gridmargin.assessors.outages.assessor import ContingencyAssessor
from gridmargin.assessors.outages.outage_list import load_outages

__all__ = ["BoundaryAssessor", "ContingencyAssessor", "load_outages"]
