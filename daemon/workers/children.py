"""Child processes that cannot outlive the daemon, and that leave signals to it."""

import asyncio
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PIPE_BYTES = 1 << 22


async def spawn(module: str, *arguments: str, pass_fds: Sequence[int] = ()) -> asyncio.subprocess.Process:
    """Run a module in a fresh interpreter. Its standard input closes when we die, however that happens."""
    return await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",  # the working folder may hold anything, even a `grid.py`
        "-m",
        module,
        *arguments,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        pass_fds=pass_fds,
        # Not a new session, which Linux would give a full share of the CPU whatever its priority.
        process_group=0,
        limit=_PIPE_BYTES,
    )


async def end(process: asyncio.subprocess.Process) -> None:
    """Kill a child, and wait until it has gone."""
    with suppress(ProcessLookupError):
        process.kill()
    await process.communicate()


def ignore_stop_signals() -> None:
    """For a child. A service manager signals every process at once, but the daemon needs us until its end."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
