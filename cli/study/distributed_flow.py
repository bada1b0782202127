"""`study distributed-flow`"""

from collections.abc import Iterator

from gridmargin.cli.advise.dc_opf import bus_records
from gridmargin.cli.common.case import Case, grid_of, unanswered
from gridmargin.cli.common.long_studies import lost_task, running
from gridmargin.cli.output import tables
from gridmargin.cli.output.terminal import ANSWERED, NO_ANSWER, Record, counted
from gridmargin.cli.output.view import ELEMENT, View
from gridmargin.daemon.workers.executor import TaskError
from gridmargin.grid import Grid, InputError
from gridmargin.reports.documents import Document, plain
from gridmargin.studies.distributed_flow.rounds import Rules
from gridmargin.studies.distributed_flow.study import Model, NotLocalError, distributed_flow


def print_distributed_flow(
    case: Case, model: Model, most_rounds: int, scheduler: str | None, view: View
) -> int:
    """Each round needs the last, so one worker does them all."""
    nothing: Document = {"rounds": 0, "messages": 0, "buses": []}
    view = view.of(basis := case.basis())
    if not isinstance(grid := grid_of(basis), Grid):
        return unanswered(grid | nothing, view)
    rules = Rules(q_limits=case.q_limits, most_rounds=most_rounds)
    try:
        with running(1, scheduler) as (tasks, progress):
            found = distributed_flow(grid, model, rules, tasks, progress)
    except NotLocalError as error:
        raise InputError.at(case.grid, None, str(error)) from None
    except TaskError as error:
        return unanswered(lost_task(error) | nothing, view)
    document, converged = plain(found), found.status == "converged"
    voltages = {name: document.pop(name) for name in ("vm", "va_deg")}
    buses = bus_records(grid, view, **voltages) if converged else []
    view.answer(document | {"reason": found.reason or None, "model": model, "buses": buses}, _lines)
    return ANSWERED if converged else NO_ANSWER


def _lines(document: Record, view: View) -> Iterator[str]:
    if document["status"] == "converged":
        yield from tables.voltages(document["buses"], view)
    else:
        yield from (*tables.no_state(document), "")
    yield from view.top(
        "Mismatches: load to take off",
        {"bus": ELEMENT, "MW": "z,.2f", "Mvar": "z,.2f"},
        [(each["element"], each["p_mw"], each["q_mvar"]) for each in document["mismatches"]],
    )
    yield from view.top(
        "Branches nearest to the most that they can deliver",
        {"branch": ELEMENT, "%": ",.1f"},
        [(each["element"], each["loading_pct"]) for each in document["deliveries"]],
    )
    ending = "Converged in" if document["status"] == "converged" else "Stopped after"
    yield f"{ending} {counted(document['rounds'], 'round')}, with {counted(document['messages'], 'message')}."
