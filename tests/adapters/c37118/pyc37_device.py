"""pyc37's PMU as a process: prints its port, then sends a frame for each STAT on standard input."""

import logging
import os
import sys

from pyc37.frame import ConfigFrame2, DataFrame
from pyc37.pmu import Pmu


def main():
    Pmu.logger.setLevel(logging.CRITICAL)
    pmu = Pmu(pmu_id=7734, data_rate=120, port=int(sys.argv[1]), ip="127.0.0.1")
    pmu.set_configuration()
    pmu.cfg2.__class__ = ConfigFrame2  # it casts its sample to CFG-1
    pmu.run()
    print(pmu.socket.getsockname()[1], flush=True)
    phasors = [(14635, 0), (-7318, -12676), (-7318, 12675), (1092, 0)]
    # Not sys.stdin: a child that is forked while that is being read hangs in closing it.
    for line in os.fdopen(os.dup(0)):
        if all(queue.empty() for queue in pmu.client_buffers[-1:]):
            pmu.send(DataFrame(7734, int(line, 16), phasors, 2500, 0, [100, 1000, 10000], [0x3C12], pmu.cfg2))


if __name__ == "__main__":
    main()
