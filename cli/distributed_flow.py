"""`study distributed-flow`"""

from collections.abc import Iterator

from gridmargin.advisors.distributed.rounds import Rules
from gridmargin.advisors.distributed.study import Model, NotLocalError, distributed_flow
from gridmargin.cli import tables
from gridmargin.cli.dc_opf import first_of, grid_of, records
from gridmargin.cli.long_studies import lost_task, running
from gridmargin.cli.studies import Case, unanswered
from gridmargin.cli.tables import Record
from gridmargin.cli.terminal import ANSWERED, NO_ANSWER, answer, counted, table
from gridmargin.daemon.documents import Document, plain
from gridmargin.daemon.executor import TaskError
from gridmargin.grid import Grid, InputError


def print_distributed_flow(
    case: Case, model: Model, most_rounds: int, scheduler: str | None, as_json: bool
) -> int:
    """Each round needs the last, so one worker does them all."""
    nothing: Document = {"rounds": 0, "messages": 0, "buses": []}
    if not isinstance(grid := grid_of(case), Grid):
        return unanswered(grid | nothing, as_json)
    rules = Rules(q_limits=case.q_limits, most_rounds=most_rounds)
    try:
        with running(1, scheduler) as (tasks, progress):
            found = distributed_flow(grid, model, rules, tasks, progress)
    except NotLocalError as error:
        raise InputError.at(case.grid, None, str(error)) from None
    except TaskError as error:
        return unanswered(lost_task(error) | nothing, as_json)
    document, converged = plain(found), found.status == "converged"
    voltages = {name: document.pop(name) for name in ("vm", "va_deg")}
    buses = records(grid.buses.ids, **voltages) if converged else []
    answer(document | {"reason": found.reason or None, "model": model, "buses": buses}, as_json, _lines)
    return ANSWERED if converged else NO_ANSWER


def _lines(document: Record) -> Iterator[str]:
    if document["status"] == "converged":
        columns = {"bus": "", "vm pu": ".4f", "va deg": "z.3f"}
        yield from table(columns, ((bus["id"], bus["vm"], bus["va_deg"]) for bus in document["buses"]))
    else:
        yield from tables.no_state(document)
    yield from first_of(
        "Mismatches: load to take off",
        {"bus": "", "MW": "z,.2f", "Mvar": "z,.2f"},
        [(each["element"], each["p_mw"], each["q_mvar"]) for each in document["mismatches"]],
    )
    yield from first_of(
        "Branches nearest to the most that they can deliver",
        {"branch": "", "%": ",.1f"},
        [(each["element"], each["loading_pct"]) for each in document["deliveries"]],
    )
    ending = "Converged in" if document["status"] == "converged" else "Stopped after"
    yield ""
    yield f"{ending} {counted(document['rounds'], 'round')}, with {counted(document['messages'], 'message')}."
