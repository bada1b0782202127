"""Results as strict JSON-ready dicts, for the commands and the topics alike. No NaN: it becomes None."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from gridmargin.advisors.recommendation import Recommendation
    from gridmargin.assessors.outages.report import ContingencyReport
    from gridmargin.assessors.report import BoundaryReport
    from gridmargin.estimators.estimate import Estimate
    from gridmargin.grid.state import State
    from gridmargin.powerflow.solution import Solution

Document: TypeAlias = dict[str, Any]

SCHEMA = 1


def rfc3339(moment: datetime | float) -> str:
    """A datetime or a POSIX time, in UTC to the millisecond."""
    if not isinstance(moment, datetime):
        moment = datetime.fromtimestamp(moment, UTC)
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def stamped(document: Document, moment: datetime | float) -> Document:
    """A document with the `schema` and `time` that every payload has."""
    return {"schema": SCHEMA, "time": rfc3339(moment)} | document


def plain(value: Any) -> Any:
    """Records as dicts, and arrays as lists. A field such as `from_` loses its underscore."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if is_dataclass(value):
        return {each.name.removesuffix("_"): plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return rfc3339(value) if isinstance(value, datetime) else value


def solution_document(solution: Solution) -> Document:
    """What `powerflow` prints."""
    return {
        "status": solution.status,
        "reason": solution.reason or None,
        "iterations": solution.iterations,
        "buses": _buses(solution),
        "shortfall": plain(solution.shortfall),
    }


def estimate_document(estimate: Estimate, *, buses: bool = True, most: int | None = None) -> Document:
    """What `estimate` prints. The `state` topic leaves out `buses`, and cuts each list to `most` items."""
    unobservable = estimate.energised & ~estimate.observable
    seen = estimate.vm[estimate.energised & estimate.observable]
    document = {
        "status": estimate.status,
        "reason": estimate.reason or None,
        "measured": estimate.time,
        "iterations": estimate.iterations,
        "objective": estimate.objective,
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "consistent": estimate.consistent,
        "settling": estimate.settling,
        "min_vm": seen.min() if len(seen) else None,
        "max_vm": seen.max() if len(seen) else None,
        "bus_count": len(estimate.vm),
        "unobservable_count": np.count_nonzero(unobservable),
        "de_energised_count": np.count_nonzero(~estimate.energised),
        "rejected_count": len(estimate.rejected),
        "rejected": estimate.rejected[:most],
        "suspect_branches": estimate.suspect_branches[:most],
        "unexpected_injections": estimate.unexpected_injections[:most],
    }
    summary: Document = plain(document)
    if not buses:
        return summary
    columns = {
        "observable": estimate.observable,
        "vm_sigma": estimate.vm_sigma,
        "va_sigma_deg": estimate.va_sigma_deg,
    }
    return summary | {
        "critical_points": list(estimate.critical_points[:most]),
        "buses": _buses(estimate, **columns),
    }


def boundaries_document(report: BoundaryReport) -> Document:
    """What `boundaries` prints."""
    return {
        "measured": plain(report.time),
        "violations": plain(report.violations),
        "boundaries": plain(report.boundaries),
        "direction": plain(report.direction),
    }


def contingencies_document(report: ContingencyReport) -> Document:
    """What `contingencies` prints."""
    return {
        "measured": plain(report.time),
        "standing": plain(report.standing),
        "outcomes": plain(report.outcomes),
    }


def recommendation_document(recommendation: Recommendation) -> Document:
    """What `recommend` prints."""
    names: tuple[str, ...] = ("status", "message", "actions", "before", "after")
    names += ("cost_per_hour", "shifted_mw", "shed_mw", "side_effects", "outages_checked")
    return {name: plain(getattr(recommendation, name)) for name in names}


def _buses(state: State, **more: Any) -> list[Document]:
    arrays = {"vm": state.vm, "va_deg": state.va_deg, "energised": state.energised} | more
    columns = [np.where(np.isfinite(each), each.astype(object), np.array(None)) for each in arrays.values()]
    keys = ("id", *arrays)
    return [dict(zip(keys, row, strict=True)) for row in zip(state.grid.buses.ids, *columns, strict=True)]
