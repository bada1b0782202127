"""A worker process: reads tasks from standard input, and writes their results to standard output.

A message is a list of pickles, each after its length. A task is two: the grid, empty if it is the last one
again; then the function and its arguments, which refer to the grid's tables by name. A result is one.
"""

import ctypes
import io
import os
import pickle
import signal
import struct
import sys
import traceback
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any, BinaryIO

from gridmargin.daemon.workers.children import ignore_stop_signals

LENGTH = struct.Struct("<Q")
WHOLE_GRID = ""

_NICENESS = 10  # about a tenth of a core that the fast path also wants
_PR_SET_PDEATHSIG = 1


class _Unpickler(pickle.Unpickler):
    grid: object = None

    def persistent_load(self, name: Any) -> Any:
        return self.grid if name == WHOLE_GRID else getattr(self.grid, name)


def _read(stream: BinaryIO) -> bytes:
    header = stream.read(LENGTH.size)
    if len(header) < LENGTH.size or len(data := stream.read(size := LENGTH.unpack(header)[0])) < size:
        raise EOFError
    return data


def perform(grid: object, task: bytes, on_loaded: Callable[[], object] = lambda: None) -> bytes:
    """Run a task on its grid. The result holds its answer, or else its traceback."""
    unpickler = _Unpickler(io.BytesIO(task))
    unpickler.grid = grid
    try:
        function, arguments = unpickler.load()
        on_loaded()
        return pickle.dumps((True, function(*arguments)), pickle.HIGHEST_PROTOCOL)
    except Exception:
        return pickle.dumps((False, traceback.format_exc()))


def grid_from(shipped: bytes, release: str) -> object:
    """For a worker on another machine, where another release could read the same pickles differently."""
    if (own := version("gridmargin")) != release:
        raise RuntimeError(f"a worker has gridmargin {own}, not {release}")
    return pickle.loads(shipped)


@cache
def _lower_priority() -> None:
    """Only once the libraries are loaded, or on a busy machine the first answer takes ages."""
    os.nice(_NICENESS)


def _serve(tasks: BinaryIO, results: BinaryIO) -> None:
    grid = None
    while True:
        shipped, task = _read(tasks), _read(tasks)
        grid = pickle.loads(shipped) if shipped else grid
        answer = perform(grid, task, _lower_priority)
        results.writelines([LENGTH.pack(len(answer)), answer])
        results.flush()


def main() -> None:
    """Work until the daemon goes."""
    ignore_stop_signals()
    if sys.platform == "linux":
        # A solver that never returns would not see the pipe close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(sys.argv[1]):
        return
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not pass for a result
    try:
        _serve(sys.stdin.buffer, results)
    except (EOFError, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    main()
