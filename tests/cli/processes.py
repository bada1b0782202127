"""The command as a real process."""

import subprocess
import sys
from contextlib import contextmanager

COMMAND = (sys.executable, "-P", "-m", "gridmargin.cli")


@contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()
