"""Writes the fast path's steps to a ring of files, on a thread of its own."""

import logging
import queue
import re
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gridmargin.daemon.alarms.alerts import Numbering
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.runtime.checkpoint import StoredVoltages, learned_document
from gridmargin.daemon.runtime.recording import MAGIC, SUFFIX, VERSION, StepCodec, fingerprint, record
from gridmargin.daemon.telemetry.steps import Step
from gridmargin.estimators.parameters.learned import LearnedModel
from gridmargin.grid.formats.text import MEGABYTE
from gridmargin.reports.documents import Document

FOLDER = "recording"  # in state_dir

_FILES = 10  # the ring gives up this share of itself at a time
_MAX_WAITING = 64  # two seconds of PMU frames
_RETRY_S = 5.0
_STOP_S = 2.0
_NAME = re.compile(rf"(\d{{8,}})-\d{{8}}T\d{{6}}Z{re.escape(SUFFIX)}")

_log = logging.getLogger(__name__)


def recorded_files(folder: Path) -> list[Path]:
    """The ring's files, oldest first. They go by their numbers, which no step of the clock disturbs."""
    return sorted(path for path in folder.iterdir() if _NAME.fullmatch(path.name))


class _Entry(NamedTuple):
    """A step, and what a file that began with it would need of the steps before."""

    number: int
    step: Step
    numbering: Numbering
    saved_alarms: Document
    learned: LearnedModel | None


class Recorder:
    """A slow or full disk loses steps of the recording, and never holds up the fast path."""

    def __init__(self, setup: Setup, metrics: Metrics, voltages: StoredVoltages | None = None) -> None:
        """`voltages` are those that the estimator starts from."""
        self._voltages = voltages and voltages.model_dump(include={*StoredVoltages.model_fields})
        self._metrics, self._size = metrics, len(setup.points)
        self._folder = setup.config.state_dir / FOLDER
        self._most_bytes = int(setup.config.recording.max_mb * MEGABYTE)
        self._header = {
            "version": VERSION,
            "run": secrets.token_hex(8),
            "grid": setup.grid.name,
            "points": self._size,
            "fingerprint": fingerprint(setup.points),
        }
        self._waiting: queue.SimpleQueue[_Entry | None] = queue.SimpleQueue()
        self._added = 0
        self._next = 0  # the step that would continue the open file
        self._file: BinaryIO | None = None
        self._codec = StepCodec(self._size)
        self._older_bytes = 0
        self._full_at = 0  # of the open file. Its header does not count, or a large one would leave no room.
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def add(
        self,
        step: Step,
        numbering: Numbering,
        saved_alarms: Document | None = None,
        learned: LearnedModel | None = None,
    ) -> None:
        """Record a step, with the alerts and the learned model as they were before it. Never waits."""
        if self._waiting.qsize() < _MAX_WAITING:
            self._waiting.put(_Entry(self._added, step, numbering, saved_alarms or {}, learned))
        else:
            self._metrics.skipped.labels("recording").inc()
        self._added += 1

    def close(self) -> None:
        """Write what waits."""
        self._waiting.put(None)
        self._thread.join(_STOP_S)

    def _run(self) -> None:
        retry_at = 0.0
        while (item := self._waiting.get()) is not None:
            if time.monotonic() < retry_at:
                self._metrics.skipped.labels("recording").inc()
                continue
            try:
                self._write(item)
            except Exception as error:
                _log.error("recording failed: %s", error, exc_info=not isinstance(error, OSError))
                self._metrics.errors.labels("recording").inc()
                self._close_file()
                retry_at = time.monotonic() + _RETRY_S
        self._close_file()

    def _write(self, entry: _Entry) -> None:
        index, step, numbering, saved_alarms, learned = entry
        # After a lost step a new file begins, whose header shows the gap.
        if self._file is None or index != self._next or self._file.tell() >= self._full_at:
            self._close_file()
            self._file = self._new_file(step.utc)
            self._codec = StepCodec(self._size)
            about = {"first_step": index, "series": numbering.series, "sequence": numbering.sequence}
            past: Document = {"standing": saved_alarms, "voltages": None if index else self._voltages}
            past["learned"] = None if learned is None else learned_document(learned)
            self._file.write(MAGIC + record(self._header | about | past))
            self._full_at = self._file.tell() + self._most_bytes // _FILES
        data = self._codec.encode(step)
        if self._older_bytes + self._file.tell() + len(data) > self._most_bytes:
            self._make_room(self._file.tell() + len(data))
        self._file.write(data)
        self._file.flush()
        self._next = index + 1

    def _new_file(self, utc: float) -> BinaryIO:
        self._folder.mkdir(exist_ok=True)
        older = recorded_files(self._folder)
        self._older_bytes = sum(path.stat().st_size for path in older)
        number = int(older[-1].name.partition("-")[0]) + 1 if older else 1
        name = f"{number:08d}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(utc))}{SUFFIX}"
        return (self._folder / name).open("xb")

    def _make_room(self, needed_bytes: int) -> None:
        sizes = {path: path.stat().st_size for path in recorded_files(self._folder)[:-1]}
        self._older_bytes = sum(sizes.values())
        for path, size in sizes.items():
            if self._older_bytes + needed_bytes <= self._most_bytes:
                break
            path.unlink()
            self._older_bytes -= size

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()
