"""Whether the daemon's memory stays flat: `python -m benchmarks.soak [--minutes M] [--case C] [--rate R]`.

The set-up is that of `benchmarks.daemon`, with the load drifting all the time and the recording on. Memory is
sampled every second. The first third of the run fills the caches and is not judged. A process is flat if its
median in the last third is within 3 % or 5 MB of that in the second. The exit code is 1 unless all are flat.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.daemon import RATE, fed_daemon
from tests.support.daemons import Daemon, Subscriber

FLAT_SHARE, FLAT_MB = 0.03, 5.0


async def sample(daemon: Daemon, mqtt: Subscriber, seconds: float) -> dict[str, list[tuple[float, float]]]:
    """For each sort of process: the share of the run that had passed, and the MB of all of that sort."""
    main, start, samples = psutil.Process(daemon.process.pid), time.monotonic(), defaultdict(list)
    while (share := (time.monotonic() - start) / seconds) < 1:
        sorts = {"daemon": [main], "broker": daemon.children("broker"), "workers": daemon.children("worker")}
        for name, processes in sorts.items():
            with suppress(psutil.NoSuchProcess):
                samples[name].append((share, sum(each.memory_info().rss for each in processes) / 1e6))
        mqtt.messages.clear()
        await daemon.get("/metrics")
        await asyncio.sleep(1)
    return samples


def report(samples: dict[str, list[tuple[float, float]]]) -> bool:
    print("| Process | First third, MB | Second | Last | Peak | Flat |\n" + "| --- " * 6 + "|")
    verdicts = []
    for name, series in samples.items():
        share, mb = np.array(series).T
        first, second, last = (np.median(mb[(3 * share).astype(int) == third]) for third in range(3))
        verdicts.append(last - second <= max(FLAT_SHARE * second, FLAT_MB))
        verdict = "yes" if verdicts[-1] else "NO"
        print(f"| {name} | {first:.0f} | {second:.0f} | {last:.0f} | {mb.max():.0f} | {verdict} |")
    return all(verdicts)


async def run(case: str, rate: int, minutes: float, folder: Path) -> bool:
    recording: dict[str, object] = {"enabled": True, "max_mb": 200}
    async with fed_daemon(case, rate, recording, folder, drifting=True) as (daemon, mqtt, feed):
        samples = await sample(daemon, mqtt, 60 * minutes)
        metrics = await daemon.metrics()
    converged = metrics["estimates_total", "converged"]
    errors = sum(value for series, value in metrics.items() if series[0] == "errors_total")
    print(f"{case}, {minutes:g} min: {feed.sent:,} frames sent, {converged:,.0f} converged")
    print(f"{metrics['alert_events_total', 'raised']:.0f} alerts raised, {errors:.0f} errors\n")
    return report(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case9241pegase")
    parser.add_argument("--rate", type=int, default=RATE, help="PMU frames a second")
    parser.add_argument("--minutes", type=float, default=30.0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not asyncio.run(run(options.case, options.rate, options.minutes, Path(folder))))


if __name__ == "__main__":
    main()
