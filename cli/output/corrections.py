"""What the estimator changed in a snapshot and in the model, for the commands whose answers rest on that."""

from collections.abc import Iterator

from gridmargin.cli.output.terminal import counted, some_of
from gridmargin.estimators.estimate import Estimate
from gridmargin.estimators.findings import SuspectBranch, SuspectSwitch
from gridmargin.reports.documents import Document, plain

_MOST_NAMED = 5  # in one warning; `estimate` lists all
_FIELDS = (
    "consistent",
    "rejected",
    "suspect_branches",
    "suspect_switches",
    "unexpected_injections",
    "model_findings",
)


def corrections_document(estimate: Estimate) -> Document:
    """The findings, under the names that `estimate` gives them, and the same as warnings."""
    findings = {name: plain(getattr(estimate, name)) for name in _FIELDS}
    return {"estimate": findings, "warnings": list(_warnings(estimate))}


def _warnings(estimate: Estimate) -> Iterator[str]:
    title = estimate.grid.title_of
    suspects: list[SuspectBranch | SuspectSwitch] = [*estimate.suspect_branches, *estimate.suspect_switches]
    statuses = [
        f"{title(each.element)} shows {each.reported} and is taken as {each.estimated}"
        for each in suspects
        if each.reported != each.estimated
    ]
    if statuses:
        yield (
            f"the estimator overruled {counted(len(statuses), 'status', 'statuses')} that the measurements "
            f"contradict: {some_of(statuses, _MOST_NAMED)}"
        )
    if points := [each.point for each in estimate.rejected]:
        yield f"the estimator rejected {counted(len(points), 'point')}: {some_of(points, _MOST_NAMED)}"
    if buses := list(map(title, estimate.unexpected_injections)):
        yield f"the estimator found power where nothing is in service: at {some_of(buses, _MOST_NAMED)}"
    parameters = [
        f"{each.parameter} of {title(each.element)} from {each.model:.5g} to {each.estimated:.5g}"
        for each in estimate.model_findings
    ]
    if parameters:
        yield (
            f"the estimator corrected {counted(len(parameters), 'parameter')} of the grid file: "
            f"{some_of(parameters, _MOST_NAMED)}"
        )
    if estimate.status == "converged" and not estimate.consistent:
        yield "the snapshot's measurements disagree by more than their sigmas allow"
