"""The demo's child: `gridmargin run`, which also stops when the demo dies, however that happens."""

import os
import signal
import sys
import threading

from gridmargin.cli.entry import invoke


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    sys.exit(invoke(["run", sys.argv[1]]))
