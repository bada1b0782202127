"""The folder that outlasts a run: its lock, and the count of alert events."""

import fcntl
import logging
import os
import secrets

import orjson

from gridmargin.daemon.alerts import Numbering
from gridmargin.daemon.settings import Config
from gridmargin.grid.errors import InputError

VERSION = 1

_MOST_BYTES = 4096

_log = logging.getLogger(__name__)


class StateDir:
    """Holds the folder for this daemon alone, until closed. Raises `InputError` if it cannot."""

    def __init__(self, config: Config) -> None:
        folder = config.state_dir
        self._file = folder / "sequence.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("ab")
        except OSError as error:
            raise config.error_at(
                ("state_dir",), f"state_dir {folder} cannot be written: {error.strerror}"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.resumed = self._file.exists()
            self.numbering = self._load()
            self.save(self.numbering)
        except OSError as error:
            self.close()
            busy = isinstance(error, BlockingIOError)
            cause = "is in use by another daemon" if busy else f"cannot be written: {error.strerror}"
            raise config.error_at(("state_dir",), f"state_dir {folder} {cause}") from None
        except InputError:
            self.close()
            raise

    def save(self, numbering: Numbering) -> None:
        """Replace the file in one step, so that no crash can leave half of it. Raises OSError."""
        draft = self._file.with_suffix(".new")
        with draft.open("wb") as file:
            file.write(
                orjson.dumps({"version": VERSION, "series": numbering.series, "sequence": numbering.sequence})
            )
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._file)

    def close(self) -> None:
        """Let another daemon have the folder."""
        self._lock.close()

    def _load(self) -> Numbering:
        if self.resumed:
            with self._file.open("rb") as file:
                text = file.read(_MOST_BYTES)
            try:
                stored = orjson.loads(text)
            except ValueError:
                stored = None
            match stored:
                case {"version": int(version)} if version > VERSION:
                    cause = f"it has format version {version}, and this gridmargin reads up to {VERSION}"
                    raise InputError.at(self._file, None, cause)
                case {"series": str(series), "sequence": int(sequence)} if sequence >= 0:
                    return Numbering(series, sequence)
            _log.error("%s is damaged: the alerts' sequence starts again from 1, with new ids", self._file)
        return Numbering(secrets.token_hex(4))
