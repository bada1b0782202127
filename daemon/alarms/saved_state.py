"""How the alerts stand, as the JSON that the journal and the recording keep for a later start."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from gridmargin.daemon.alarms.active_alarms import ActiveAlarms
from gridmargin.daemon.alarms.alerts import Alert, Fold, Group, Key, Severity, Shelf
from gridmargin.reports.documents import Document


class _Alert(BaseModel):
    key: Key
    id: str
    raised: str
    group: Group | None
    severity: Severity
    peak: Severity
    announced: set[str]
    phase: str
    ended: str
    acknowledged: bool
    about: Document
    payload: Document


class SavedAlarms(BaseModel):
    """A stored document, checked. `SavedAlarms.model_validate` raises ValueError for a damaged one."""

    alerts: list[_Alert] = Field(default_factory=list)
    shelves: list[tuple[Key, Severity, float, float]] = Field(default_factory=list)
    folded: list[tuple[Key, Severity, Group]] = Field(default_factory=list)

    def restore(self, book: ActiveAlarms, folded: dict[Key, Fold], now: float, utc: float) -> None:
        """Fill an empty book. Only the wall clock knows how long the daemon was away."""
        for each in self.alerts:
            fields: dict[str, Any] = dict(each) | {"announced": set(each.announced)}
            book.alerts[each.key] = Alert(changed_at=now, **fields)
        for key, severity, seconds, until_utc in self.shelves:
            spent_s = max(seconds - (until_utc - utc), 0.0)
            book.shelves[key] = Shelf(severity, seconds, until_utc, now - spent_s)
        folded |= {key: Fold(severity, group, now) for key, severity, group in self.folded}


def standing_document(book: ActiveAlarms, folded: Mapping[Key, Fold]) -> Document:
    """It shares nothing that changes later, so another thread may write it out."""
    return {
        "alerts": [
            {name: getattr(each, name) for name in _Alert.model_fields}
            | {"key": list(each.key), "group": each.group and list(each.group)}
            | {"announced": sorted(each.announced)}
            for each in book.alerts.values()
        ],
        "shelves": [[list(key), it.severity, it.seconds, it.until_utc] for key, it in book.shelves.items()],
        "folded": [[list(key), it.severity, list(it.group)] for key, it in folded.items()],
    }
