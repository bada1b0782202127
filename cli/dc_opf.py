"""`opf --model dc`"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from gridmargin.advisors.costs import CostError
from gridmargin.advisors.dc.opf import RAMP, Secure, dc_opf
from gridmargin.advisors.dc.result import Dispatch
from gridmargin.advisors.umbrella.result import load_umbrella
from gridmargin.assessors import load_outages
from gridmargin.cli import tables
from gridmargin.cli.studies import Case, unanswered, why_not
from gridmargin.cli.tables import Record
from gridmargin.cli.terminal import ANSWERED, NO_ANSWER, answer, counted, some_of, table
from gridmargin.daemon.documents import Document, plain
from gridmargin.grid import Grid, InputError, load_grid
from gridmargin.grid.names import Names
from gridmargin.grid.network import network_of

_SHOWN = 30  # of the limits and outages; the JSON has them all
_CAUSES = {"impossible": "no dispatch can", "conflict": "at odds with other outages"}

_log = logging.getLogger(__name__)


def print_dc_opf(
    case: Case,
    secure: str | None,
    outage_list: Path | None,
    ramp: float | None,
    as_json: bool,
    umbrella: Path | None = None,
) -> int:
    """`secure` is "preventive" or "corrective", and `ramp` a share of each generator's capacity."""
    if not isinstance(grid := grid_of(case), Grid):
        return unanswered(grid | {"objective": None, "gens": [], "buses": []}, as_json)
    outages = None if outage_list is None else load_outages(outage_list, grid)
    start = () if umbrella is None else load_umbrella(umbrella, grid).umbrella
    warn_without_costs(grid)
    mode = cast(Secure, str(secure)) if secure else None
    try:
        dispatch = dc_opf(grid, mode, outages, RAMP if ramp is None else ramp, start)
    except CostError as error:
        raise InputError.at(case.grid, None, str(error)) from None
    answer(_document(grid, mode, dispatch), as_json, _lines)
    return ANSWERED if dispatch.status == "optimal" else NO_ANSWER


def grid_of(case: Case) -> Grid | Document:
    """The file's grid, or that with the snapshot's statuses and loads; or else why there is no estimate."""
    if case.snapshot is None:
        return load_grid(case.grid)
    estimate = case.estimate()
    return estimate.operation.grid if estimate.status == "converged" else why_not(estimate)


def warn_without_costs(grid: Grid) -> None:
    """Without losses, equal costs leave nothing to choose between dispatches."""
    if not grid.gens.costs:
        _log.warning("the grid has no costs: each MW counts 1, and this dispatch is one of many as cheap")


def _document(grid: Grid, secure: Secure | None, dispatch: Dispatch) -> Document:
    listed = ("relaxed", "outages", "islanded", "unsecured", "corrections")
    return {
        "status": dispatch.status,
        "reason": dispatch.reason,
        "model": "dc",
        "secure": secure,
        "objective": dispatch.objective,
        "gens": records(grid.gens.ids, p_mw=dispatch.p_mw, q_mvar=None) if dispatch.p_mw is not None else [],
        "buses": _buses(grid, dispatch) if dispatch.p_mw is not None else [],
        "branches": records(grid.branches.ids, p_mw=dispatch.flow_mw) if dispatch.p_mw is not None else [],
        "binding": plain(dispatch.prices.binding) if dispatch.prices else [],
    } | {name: plain(getattr(dispatch, name)) for name in listed}


def _buses(grid: Grid, dispatch: Dispatch) -> list[Document]:
    prices, vm = dispatch.prices, network_of(grid).topology.energised.astype(np.float64)
    return records(
        grid.buses.ids,
        vm=vm,
        va_deg=dispatch.va_deg,
        price=prices and prices.total,
        energy=prices and prices.energy,
        congestion=prices and prices.total - prices.energy,
        causes=prices.causes if prices else [()] * len(vm),
    )


def records(ids: Names, **columns: object) -> list[Document]:
    """One record for each element. A column of None is null throughout."""
    values = [[None] * len(ids) if column is None else plain(column) for column in columns.values()]
    return [dict(zip(("id", *columns), row, strict=True)) for row in zip(ids, *values, strict=True)]


def _lines(document: Record) -> Iterator[str]:
    if document["gens"]:
        yield from table({"generator": "", "MW": "z,.2f"}, ((g["id"], g["p_mw"]) for g in document["gens"]))
        yield ""
        money = dict.fromkeys(("price", "energy", "congestion"), "z,.3f")
        yield from table(
            {"bus": "", "va deg": "z.3f", **money, "mostly from": ""},
            ((bus["id"], bus["va_deg"], *map(bus.get, money), _cause(bus)) for bus in document["buses"]),
        )
    yield from first_of(
        "Binding limits",
        {"kind": "", "branch": "", "after": "", "limit": ",.2f", "price": ",.3f"},
        [(b["kind"], b["element"], b["outage"], b["limit"], b["price"]) for b in document["binding"]],
    )
    amounts = {"value": "z,.2f", "limit": "z,.2f", "by": ",.2f"}
    yield from first_of(
        "Limits that give way, in MW or degrees",
        {"kind": "", "element": "", **amounts},
        [(each["kind"], each["element"], *map(each.get, amounts)) for each in document["relaxed"]],
    )
    yield from first_of(
        "Outages that are not secured, and their worst limits in MW",
        {"outage": "", "why": "", "element": "", **amounts},
        [
            (each["outage"], _CAUSES[each["cause"]], worst.get("element"), *map(worst.get, amounts))
            for each in document["unsecured"]
            for worst in each["relaxed"][:1] or [{}]
        ],
    )
    yield from first_of(
        "Moves after an outage",
        {"after": "", "moves": ""},
        [(some_of(each["outages"], 2), moves_of(each["actions"])) for each in document["corrections"]],
    )
    if document["gens"]:
        yield ""
    yield from _summary(document)


def first_of(title: str, columns: dict[str, str], rows: Sequence[Sequence[object]]) -> Iterator[str]:
    """A titled table of the first rows, or nothing if there is none."""
    if rows:
        yield ""
        yield title + (f" (the first {_SHOWN} of {len(rows):,})" if len(rows) > _SHOWN else "")
        yield from table(columns, rows[:_SHOWN])


def _cause(bus: Record) -> str:
    if not bus["causes"]:
        return ""
    element, outage = bus["causes"][0]["element"], bus["causes"][0]["outage"]
    return f"{element} after {outage}" if outage else str(element)


def moves_of(actions: Sequence[Record]) -> str:
    largest = sorted(actions, key=lambda each: -abs(each["to"] - each["from"]))
    return some_of([f"{each['element']} {each['to'] - each['from']:+,.1f} MW" for each in largest], 3)


def _summary(document: Record) -> Iterator[str]:
    if document["status"] != "optimal":
        yield from tables.no_state(document)
        return
    if document["islanded"]:
        yield f"Left out, because they split the grid: {some_of(document['islanded'])}."
    yield f"Optimal: {document['objective']:,.2f} an hour."
    if document["secure"]:
        rest = f"; {len(document['unsecured']):,} NOT secured" if document["unsecured"] else ""
        yield f"Secure against {counted(document['outages'], 'outage')} ({document['secure']}){rest}."
