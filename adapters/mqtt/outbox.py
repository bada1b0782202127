"""Events on their way to the broker."""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

MAX_EVENTS = 100_000  # days of alerts, or some minutes of the worst storm
MAX_BYTES = 64 << 20


@dataclass(frozen=True)
class Event:
    """One message. `key` rises with each, and `topic` is under the prefix."""

    key: int
    topic: str
    payload: bytes


class Outbox(Protocol):
    """An ordered store. An event leaves it when the broker has acknowledged it, or when there is no room."""

    def append(self, topic: str, payload: bytes) -> int:
        """Keep one more event, and return how many of the oldest were dropped to make room."""

    def oldest(self) -> Event | None:
        """The event to send next. It stays in the store."""

    def acknowledge(self, key: int) -> None:
        """Remove an event, unless it has been dropped meanwhile."""

    def __len__(self) -> int: ...


class MemoryOutbox:
    """An outbox that lasts as long as the process."""

    def __init__(self, max_events: int = MAX_EVENTS, max_bytes: int = MAX_BYTES) -> None:
        self._max_events = max_events
        self._max_bytes = max_bytes
        self._events: deque[Event] = deque()
        self._bytes = 0
        self._last_key = 0

    def append(self, topic: str, payload: bytes) -> int:
        self._last_key += 1
        self._events.append(Event(self._last_key, topic, payload))
        self._bytes += len(payload)
        dropped = 0
        while len(self._events) > self._max_events or self._bytes > self._max_bytes:
            self._remove_oldest()
            dropped += 1
        return dropped

    def oldest(self) -> Event | None:
        return self._events[0] if self._events else None

    def acknowledge(self, key: int) -> None:
        if self._events and self._events[0].key == key:
            self._remove_oldest()

    def __len__(self) -> int:
        return len(self._events)

    def _remove_oldest(self) -> None:
        self._bytes -= len(self._events.popleft().payload)
