"""The command that advises on one state."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gridmargin.advisors import Advisor, Security, load_controls
from gridmargin.assessors.contingency.outage_list import load_outages
from gridmargin.cli.common.case import SINGULAR, Case, unanswered, why_not
from gridmargin.cli.output import tables
from gridmargin.cli.output.terminal import ANSWERED, NO_ANSWER, Record
from gridmargin.cli.output.view import View
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.reports import documents
from gridmargin.reports.documents import Document


@dataclass(frozen=True)
class AdviceRequest:
    """What `recommend` is to find."""

    margin_mw: float
    max_moves: int
    controls: Path | None
    sweeps: bool  # whether outages play a part
    secure: bool
    outage_list: Path | None
    distributed_slack: bool


def print_recommendation(case: Case, asked: AdviceRequest, view: View) -> int:
    """`recommend`"""
    state = case.state()
    view = view.of(state)
    marks = load_controls(asked.controls, state.grid) if asked.controls else ()
    outages = load_outages(asked.outage_list, state.grid) if asked.outage_list else None
    security = (
        Security(asked.secure, outages, asked.distributed_slack, threads=None) if asked.sweeps else None
    )
    nothing: Document = {"actions": [], "before": None, "after": None}
    if state.status != "converged":
        return unanswered(why_not(state) | nothing, view)
    try:
        advice = Advisor(state.grid, marks).recommend(
            state, margin_mw=asked.margin_mw, max_moves=asked.max_moves, security=security
        )
    except SingularMatrixError:
        return unanswered(SINGULAR | nothing, view)
    view.answer(documents.recommendation_document(advice), _lines)
    return NO_ANSWER if advice.status == "none" else ANSWERED


def _lines(document: Record, view: View) -> Iterator[str]:
    yield from (f"{document['status'].capitalize()}. {document['message']}", "")
    if document["actions"]:
        yield from tables.actions(document["actions"], view)
        if document["cost_per_hour"] is not None:
            yield f"The cost of generation changes by {document['cost_per_hour']:+,.0f} an hour."
        yield ""
    for name in ("before", "after") if document["actions"] else ("before",):
        standing, when = document[name], name if document["actions"] else "now"
        yield from tables.violations(f"Violations {when}", standing["violations"], view)
        yield from tables.violations(f"Limits at risk {when}", standing["risks"], view)
        if standing["boundaries"]:
            yield f"Nearest boundary {when}: {tables.nearest(standing['boundaries'][0], view)}."
            yield from [""] * (when == "before")
