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
from typing import Any, BinaryIO

from gridmargin.daemon.children import ignore_stop_signals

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


def _serve(tasks: BinaryIO, results: BinaryIO) -> None:
    grid, lowered = None, False
    while True:
        new_grid, task = _read(tasks), _Unpickler(io.BytesIO(_read(tasks)))
        task.grid = grid = pickle.loads(new_grid) if new_grid else grid
        try:
            function, arguments = task.load()
            if not lowered:
                # Only now that the libraries are loaded, or on a busy machine the first answer takes ages.
                lowered = True
                os.nice(_NICENESS)
            answer = pickle.dumps((True, function(*arguments)), pickle.HIGHEST_PROTOCOL)
        except Exception:
            answer = pickle.dumps((False, traceback.format_exc()))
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
