"""What to do about broken and near limits. It imports `assessors`, `estimators` and the layers below."""

from gridmargin.advisors.controls.controls_file import load_controls
from gridmargin.advisors.recommendation import Action, Recommendation
from gridmargin.advisors.remedial.advisor import Advisor
from gridmargin.advisors.remedial.security import Security

__all__ = ["Action", "Advisor", "Recommendation", "Security", "load_controls"]
