"""The documents of the commands and topics, as lines for people."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from gridmargin.cli.terminal import counted, some_of, table

Record: TypeAlias = Mapping[str, Any]

_DRIVERS_SHOWN = 2
_DIAGNOSED = 10
_OUTAGES_SHOWN = 30
_FORMS = {"thermal": "{:,.1f} MVA", "reactive_low": "{:,.1f} Mvar", "reactive_high": "{:,.1f} Mvar"}
_DIAGNOSIS = (
    (
        "shortfall",
        "Shortfall: load to take off",
        {"bus": "", "MW": "z,.2f", "Mvar": "z,.2f"},
        "element p_mw q_mvar",
    ),
    (
        "sensitivities",
        "Where support helps most",
        {"bus": "", "per MW": "z.3f", "per Mvar": "z.3f"},
        "element per_mw per_mvar",
    ),
    (
        "deliveries",
        "Branches nearest to the most that they can deliver",
        {"branch": "", "%": ".1f"},
        "element loading_pct",
    ),
)
_REMEDIES = {"shed": "shed load, at its power factor", "reactance": "lower reactances"}


def no_state(document: Record) -> Iterator[str]:
    """Why there is no state to work from."""
    yield f"No answer ({document['status']}): {document['reason'] or 'there is no state to work from'}."


def power_flow(document: Record) -> Iterator[str]:
    """`powerflow`"""
    if document["status"] != "converged":
        yield from no_state(document)
        yield from _diagnosis(document)
        return
    yield from _buses(document["buses"])
    if document["adjusted"]:
        yield from ("", "Changed by the controls", *actions(document["adjusted"]))
    yield ""
    if document["reason"]:
        yield f"Warning: {document['reason']}."
    yield f"Converged in {counted(document['iterations'], 'iteration')}. {_voltage_range(document['buses'])}"


def _diagnosis(document: Record) -> Iterator[str]:
    for key, title, columns, fields in _DIAGNOSIS:
        listed = document[key]
        part = f" (the largest {_DIAGNOSED} of {len(listed):,})" if len(listed) > _DIAGNOSED else ""
        yield from _section(title + part, columns, listed[:_DIAGNOSED], fields)
    for remedy in document["remedies"] or ():
        yield from (
            "",
            f"Remedy, confirmed by a power flow: {_REMEDIES[remedy['kind']]}",
            *actions(remedy["actions"]),
        )
    if document["status"] == "infeasible" and not document["remedies"]:
        sought = document["remedies"] is not None
        yield from ("", "No remedy was found." if sought else "Add --remedies to seek a remedy.")


def estimate(document: Record) -> Iterator[str]:
    """`estimate`"""
    if document["status"] != "converged":
        yield from no_state(document)
        return
    yield from _buses(document["buses"])
    yield from _section(
        "Rejected points",
        {"point": "", "element": "", "value": ".6g", "expected": ".6g", "likely cause": ""},
        document["rejected"],
        "point element value expected cause",
    )
    yield from _section(
        "Suspect branches",
        {"element": "", "reported": "", "estimated": "", "fits as well as": ""},
        document["suspect_branches"],
        "element reported estimated instead_of",
    )
    yield ""
    yield (
        f"Converged. The objective is {document['objective']:,.2f} on "
        f"{counted(document['degrees_of_freedom'], 'degree')} of freedom. {_voltage_range(document['buses'])}"
    )
    if not document["consistent"]:
        yield "The measurements disagree by more than their sigmas allow."
    if unseen := [bus["id"] for bus in document["buses"] if bus["energised"] and not bus["observable"]]:
        yield f"Not observable: {some_of(unseen)}."


def boundaries(document: Record) -> Iterator[str]:
    """`boundaries`"""
    yield from (
        violations("Violations", document["violations"]) if document["violations"] else ["No violations."]
    )
    listed = document["boundaries"]
    columns = {
        "element": "",
        "kind": "",
        "now": ">",
        "limit": ">",
        "distance MW": ",.1f",
        "at least MW": ",.1f",
    }
    rows = [[*_limit(each), each["distance_mw"], each["at_least_mw"]] for each in listed]
    if any(each["ac_distance_mw"] is not None for each in listed):
        columns["AC MW"] = ",.1f"
        rows = [[*row, each["ac_distance_mw"]] for row, each in zip(rows, listed, strict=True)]
    if any(each["outage"] for each in listed):
        columns["after losing"] = ""
        rows = [[*row, each["outage"]] for row, each in zip(rows, listed, strict=True)]
    yield ""
    if listed:
        yield "Boundaries, nearest first"
        yield from table(
            columns | {"largest shifts, MW": ""},
            ([*row, _drivers(each)] for row, each in zip(rows, listed, strict=True)),
        )
    else:
        yield "No boundaries to list."
    if infeasible := document.get("infeasible"):
        yield from ("", f"No power flow exists after losing {some_of(infeasible)}.")
    if (collapse := document["collapse"]) is not None:
        yield ""
        if collapse["margin_mw"] is None:
            yield f"No margin to voltage collapse was found: {collapse['status']}."
        else:
            weakest = some_of([f"{bus['element']} ({bus['vm']:.3f} pu)" for bus in collapse["weakest"]])
            yield f"Voltage collapse is {collapse['margin_mw']:,.1f} MW away. Weakest: {weakest or 'none'}."


def contingencies(document: Record) -> Iterator[str]:
    """`contingencies`"""
    if document["standing"]:
        yield from (*violations("Broken with no outage", document["standing"]), "")
    outcomes = document["outcomes"]
    harmful = [each for each in outcomes if each["violations"] or each["status"] == "infeasible"]
    harmful.sort(key=_harm, reverse=True)
    if harmful:
        columns = {"outage": "", "status": "", "min vm pu": ".4f", "max load %": ",.1f", "lost MW": ",.1f"}
        keys = ("element", "status", "min_vm", "max_loading_pct", "lost_load_mw")
        rows = ([*(each[key] for key in keys), _broken_by(each)] for each in harmful[:_OUTAGES_SHOWN])
        yield from (*table(columns | {"breaks": ""}, rows), "")
    losing = sum(each["lost_load_mw"] > 0 for each in outcomes)
    shown = f" The worst {_OUTAGES_SHOWN} are shown; --json has all." if len(harmful) > _OUTAGES_SHOWN else ""
    yield (
        f"Of {counted(len(outcomes), 'outage')}, {len(harmful):,} break a limit or have no solution, "
        f"and {losing:,} lose load.{shown}"
    )


def _harm(outcome: Record) -> float:
    excess = [abs(each["value"] / each["limit"] - 1) for each in outcome["violations"]]
    return max(excess, default=float("inf"))


def _broken_by(outcome: Record) -> str:
    names = [f"{each['element']} ({each['kind']})" for each in outcome["violations"]]
    more = len(names) + outcome["unlisted"] - 1
    return outcome["reason"] or names[0] + (f" and {more:,} more" if more else "")


def actions(listed: Sequence[Record]) -> Iterator[str]:
    """The moves of a recommendation."""
    digits = ",.1f" if all(abs(each["to"] - each["from"]) >= 0.5 for each in listed) else ",.4f"
    return table(
        {"element": "", "control": "", "from": digits, "to": digits, "change": f"+{digits}"},
        (
            [each["element"], each["control"], each["from"], each["to"], each["to"] - each["from"]]
            for each in listed
        ),
    )


def nearest(boundary: Record) -> str:
    """One boundary in a few words."""
    value, limit = boundary["value"], boundary["limit"]
    level = f"{value / limit:.1%} of its rating" if boundary["kind"] == "thermal" else f"{value:.3f} pu"
    distance = boundary["distance_mw"] if boundary["distance_mw"] is not None else boundary["at_least_mw"]
    return f"{boundary['element']} at {level}, {distance:,.1f} MW from its limit"


def _section(title: str, columns: Mapping[str, str], records: Sequence[Record], keys: str) -> Iterator[str]:
    if records:
        yield ""
        yield title
        yield from table(columns, ([each[key] for key in keys.split()] for each in records))


def _buses(buses: Sequence[Record]) -> Iterator[str]:
    def note(bus: Record) -> str:
        return (
            "de-energised" if not bus["energised"] else "" if bus.get("observable", True) else "unobservable"
        )

    return table(
        {"bus": "", "vm pu": ".4f", "va deg": "z.3f", "": ""},
        ([bus["id"], bus["vm"], bus["va_deg"], note(bus)] for bus in buses),
    )


def _voltage_range(buses: Sequence[Record]) -> str:
    seen = [(bus["vm"], bus["id"]) for bus in buses if bus["energised"] and bus.get("observable", True)]
    if not seen:
        return ""
    return "Voltages run from {:.4f} pu at {} to {:.4f} pu at {}.".format(*min(seen), *max(seen))


def violations(title: str, listed: Sequence[Record]) -> Iterator[str]:
    """Broken limits, under a title."""
    yield title
    columns, rows = {"element": "", "kind": "", "now": ">", "limit": ">"}, list(map(_limit, listed))
    if any(each["outage"] for each in listed):
        columns["after losing"] = ""
        rows = [[*row, each["outage"]] for row, each in zip(rows, listed, strict=True)]
    yield from table(columns, rows)


def _limit(record: Record) -> list[str]:
    form = _FORMS.get(record["kind"], "{:.4f} pu")
    kind = record["kind"] + ("" if record["observable"] else " (unobservable)")
    return [record["element"], kind, form.format(record["value"]), form.format(record["limit"])]


def _drivers(boundary: Record) -> str:
    return ", ".join(
        f"{each['element']} {each['shift_mw']:+.1f}" for each in boundary["drivers"][:_DRIVERS_SHOWN]
    )
