"""Phrases that the messages of several kinds of alert share."""

from collections.abc import Iterable, Mapping, Sequence

from gridmargin.daemon.alarms.alerts import Title

IN_DOUBT = "topology_in_doubt"  # the field of an alert on a limit

_MOST_NAMED = 3  # in a message


def some_of(names: Sequence[str], count: int, title: Title = str) -> str:
    """The first few of `count` names, for a message."""
    more = f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return ", ".join(map(title, names[:_MOST_NAMED])) + more


def doubt_of(suspects: Sequence[str], title: Title) -> str:
    """What follows the figures of a limit near these suspect switches or branches."""
    check = f": check the status of {some_of(suspects, len(suspects), title)}" if suspects else ""
    return f" The topology there is in doubt, so this may be wrong{check}."


def doubt_among(members: Iterable[Mapping[str, object]]) -> tuple[str, dict[str, object]]:
    """A summary's words and field for the doubt in its members' details. Only limits can have any."""
    doubts = [each[IN_DOUBT] for each in members if IN_DOUBT in each]
    if not any(doubts):
        return "", {IN_DOUBT: False} if doubts else {}
    return f" The topology is in doubt at {'all' if all(doubts) else 'some'} of them.", {IN_DOUBT: True}
