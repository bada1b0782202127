"""A demo that keeps running, for tests that look at it from outside."""

import re
import subprocess
import sys
from contextlib import contextmanager


class Demo:
    def __init__(self, process):
        self.process, self.said = process, ""
        self.address = self.until(r"Console +(http://\S+)/")[1]
        self.token = self.until(r"token: (\S+)")[1]

    def until(self, pattern):
        """Read on to a line that matches."""
        for line in self.process.stdout:
            self.said += line
            if found := re.search(pattern, line):
                return found
        raise AssertionError(f"the demo ended before {pattern!r}:\n{self.said}")


@contextmanager
def running_demo(*arguments):
    """`arguments` are Python's."""
    command = [sys.executable, "-P", *(arguments or ("-m", "gridmargin.cli", "demo", "--keep-running"))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Demo(process)
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()
