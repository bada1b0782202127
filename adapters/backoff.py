"""The wait between attempts to reconnect."""

import random


class Backoff:
    """Waits that double up to a cap. Jitter keeps links that fell together from retrying together."""

    def __init__(self, first_s: float = 0.25, longest_s: float = 5.0) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._next_s = first_s

    def next_wait_s(self) -> float:
        """How long to wait after one more failure."""
        wait_s = self._next_s
        self._next_s = min(2 * wait_s, self._longest_s)
        return wait_s * random.uniform(0.75, 1.0)

    def reset(self) -> None:
        """Start from the shortest wait again, once the link has carried data."""
        self._next_s = self._first_s
