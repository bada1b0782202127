"""Structured logs on standard error, at a limited rate."""

import logging
import sys
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import orjson

from gridmargin.daemon.config.settings import LogSettings
from gridmargin.reports.documents import rfc3339

_WINDOW_S = 30.0
_BURST = 5  # lines of one sort in a window
_MOST_SORTS = 10_000
_QUIET = ("amqtt", "asyncio", "hat", "dnp3", "mqtt", "transitions", "uvicorn")  # below a warning


@dataclass
class _Window:
    start: float
    count: int = 0


class RateLimit(logging.Filter):
    """Lets a few lines of one sort through in each window. The next to pass says how many were held back.

    A line's sort is its place in the code, with its `extra={"sort": ...}` if it has one.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._windows: dict[Hashable, _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now, sort = self._clock(), (record.pathname, record.lineno, getattr(record, "sort", None))
        window = self._windows.get(sort)
        if window is None or now - window.start >= _WINDOW_S:
            if window is not None and window.count > _BURST:
                record.fields = getattr(record, "fields", {}) | {"suppressed": window.count - _BURST}
            if len(self._windows) >= _MOST_SORTS:
                self._windows.clear()
            window = self._windows[sort] = _Window(now)
        window.count += 1
        return window.count <= _BURST


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": rfc3339(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().encode(errors="replace").decode(),
        } | getattr(record, "fields", {})
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(line, default=str).decode()


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {key}={value}" for key, value in getattr(record, "fields", {}).items())
        line = f"{rfc3339(record.created)} {record.levelname:<7} {record.getMessage()}{fields}"
        # A device's text must not forge a line or drive the terminal.
        line = "".join(each if each.isprintable() else repr(each)[1:-1] for each in line)
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


def configure_logs(settings: LogSettings) -> None:
    """Replace the root logger's handlers: text on a terminal and JSON lines elsewhere, unless told."""
    as_text = settings.format == "text" or (settings.format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Text() if as_text else _Json())
    handler.addFilter(RateLimit())
    logging.basicConfig(level=settings.level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in _QUIET:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.getLogger().level))
