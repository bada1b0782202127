"""What lets the next start be warm: the last voltages, and the statuses and settings in force.

The file is JSON in gzip, whose checksum shows any damage. docs/alarms.md describes it.
"""

import gzip
import os
import zlib
from pathlib import Path
from typing import Self

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, model_validator

from gridmargin.grid.arrays import Floats
from gridmargin.grid.errors import InputError
from gridmargin.grid.model import Grid
from gridmargin.grid.state import State

VERSION = 1
FILE = "checkpoint.json.gz"  # in state_dir
MAX_BYTES = 256 << 20  # inflated; a million buses take about 60 MB


class Voltages(BaseModel):
    """By the buses' names, so that they outlast a change of the grid file."""

    model_config = ConfigDict(allow_inf_nan=False)

    buses: list[str]
    vm: list[float]
    va_deg: list[float]

    @model_validator(mode="after")
    def _must_match(self) -> Self:
        if not len(self.buses) == len(self.vm) == len(self.va_deg):
            raise ValueError("its lists differ in length")
        return self

    @staticmethod
    def of(state: State) -> "Voltages":
        """Those of a state. A bus whose voltage is not known has 0, as a dead one has."""
        vm, va_deg = (np.nan_to_num(each).tolist() for each in (state.vm, state.va_deg))
        return Voltages.model_construct(buses=list(state.grid.buses.ids), vm=vm, va_deg=va_deg)

    def on(self, grid: Grid) -> tuple[Floats, Floats]:
        """Magnitudes and angles in this grid's order. Both are 0 at a bus that is new."""
        at = dict(zip(self.buses, range(len(self.buses)), strict=True))
        order = [at.get(name, -1) for name in grid.buses.ids]
        return np.append(self.vm, 0.0)[order], np.append(self.va_deg, 0.0)[order]


class Checkpoint(Voltages):
    """`held` has raw values by the points' names."""

    utc: float
    held: dict[str, float]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that no crash can leave half of it. Raises OSError."""
    draft = path.with_suffix(".new")
    try:
        with draft.open("wb") as file:
            file.write(gzip.compress(orjson.dumps({"version": VERSION} | dict(checkpoint)), 1, mtime=0))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_checkpoint(path: Path) -> Checkpoint | None:
    """None if there is no such file. Raises `InputError`."""
    try:
        with gzip.open(path) as file:
            text = file.read(MAX_BYTES + 1)
        if len(text) > MAX_BYTES:
            cause = f"it holds over {MAX_BYTES:,} bytes"
        elif (version := (document := orjson.loads(text))["version"]) > VERSION:
            cause = f"it has format version {version}, and this gridmargin reads up to {VERSION}"
        else:
            return Checkpoint.model_validate(document)
    except FileNotFoundError:
        return None
    except (OSError, EOFError, ValueError, LookupError, TypeError, zlib.error) as error:
        cause = f"it cannot be read: {getattr(error, 'strerror', None) or 'it is damaged'}"
    raise InputError.at(path, None, cause)
