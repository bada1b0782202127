"""Payloads that have arrived and wait to be decoded."""

from collections import deque

MAX_PAYLOADS = 100_000  # a whole scan of a large grid, sent one point to a message
MAX_BYTES = 64 << 20


class Inbox:
    """A bounded queue that gives up its oldest payloads, since newer values supersede them."""

    def __init__(self, max_payloads: int = MAX_PAYLOADS, max_bytes: int = MAX_BYTES) -> None:
        self._max_payloads = max_payloads
        self._max_bytes = max_bytes
        self._payloads: deque[tuple[bytes, bool]] = deque()
        self._bytes = 0

    def put(self, payload: bytes, retained: bool) -> int:
        """Queue a payload, and return how many were dropped to make room."""
        dropped = 0
        while self and (len(self) >= self._max_payloads or self._bytes + len(payload) > self._max_bytes):
            self.take()
            dropped += 1
        self._payloads.append((payload, retained))
        self._bytes += len(payload)
        return dropped

    def take(self) -> tuple[bytes, bool]:
        """The oldest payload, and whether the broker had retained it."""
        payload, retained = self._payloads.popleft()
        self._bytes -= len(payload)
        return payload, retained

    def __len__(self) -> int:
        return len(self._payloads)
