"""Puts a recording through the fast path's own code again."""

import logging
import math
import time
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from gridmargin.daemon.alerts import Numbering
from gridmargin.daemon.documents import Document
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Monitor
from gridmargin.daemon.recorder import FOLDER, recorded_files
from gridmargin.daemon.recording import SUFFIX, read_recording
from gridmargin.daemon.settings import Config
from gridmargin.daemon.setup import prepare
from gridmargin.daemon.steps import Step
from gridmargin.grid.errors import InputError

_log = logging.getLogger(__name__)


def replay(
    config: Config, recording_path: str | PathLike[str] | None = None, *, speed: float | None = None
) -> Iterator[Document]:
    """Yield the payloads of the alert events that a recording gives under this configuration.

    `recording_path` is one file, a folder of them, or a state_dir; by default the configuration's own.
    `speed` is in recorded seconds a second, and None is as fast as possible. It opens no socket and writes
    nothing. Raises `InputError` as it goes.
    """
    if speed is not None and not speed > 0:
        raise ValueError(f"speed must be above 0, but is {speed}")
    files = _files(config.state_dir if recording_path is None else Path(recording_path))
    setup, metrics = prepare(config), Metrics([])
    monitor, run, next_step = None, None, 0
    origin = began = math.nan
    for path in files:
        for item in read_recording(path, setup.points):
            if isinstance(item, Step):
                assert monitor is not None
                if math.isnan(origin):
                    origin, began = item.now, time.monotonic()
                if speed is not None:
                    time.sleep(max(began + (item.now - origin) / speed - time.monotonic(), 0.0))
                next_step += 1
                yield from (event.payload for event in monitor.step(item).events)
                continue
            if item["run"] != run:
                numbering = Numbering(item["series"], item["sequence"])
                monitor = Monitor(setup, numbering, metrics, item["standing"], item["voltages"] or None)
                run, next_step, origin = item["run"], 0, math.nan
            if (first := item.get("first_step", 0)) != next_step:
                _log.warning("%s: steps before this file are missing, so alerts may differ for a while", path)
            next_step = first


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        files = recorded_files(path / FOLDER if (path / FOLDER).is_dir() else path)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be read: {error.strerror}") from None
    if not files:
        raise InputError.at(path, None, f"there are no {SUFFIX} files here; is [recording] enabled?")
    return files
