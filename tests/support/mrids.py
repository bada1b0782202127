"""Finding ids where people should see names."""

import re

MRID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_FOR_PEOPLE = ("name", "outage_name", "message", "reason", "reasons", "group_cause")


def records(value):
    """Every object in a document."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for each in value if isinstance(value, list) else ():
        yield from records(each)


def unnamed_records(document):
    """Those that have an element, or an element's id, and no name."""
    of_elements = (each for each in records(document) if ":" in str(each.get("element") or each.get("id")))
    return [each for each in of_elements if not each.get("name")]


def mrids_shown(document):
    """The texts for people that hold an mRID."""
    texts = [str(each[key]) for each in records(document) for key in _FOR_PEOPLE if key in each]
    texts += [text for each in records(document) for text in (each.get("titles") or {}).values()]
    return [each for each in texts if MRID.search(each)]
