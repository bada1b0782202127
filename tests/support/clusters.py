"""A real Dask scheduler and its workers, as processes on loopback."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

from tests.support.brokers import free_port

ROOT = Path(__file__).parents[2]


class Cluster:
    """`with Cluster(folder) as cluster`. `tls` is the paths of a CA, a certificate and its key."""

    def __init__(self, folder, tls=None):
        self._folder, self._port, self._scheme = folder, free_port(), "tls" if tls else "tcp"
        self.address = f"{self._scheme}://127.0.0.1:{self._port}"
        names = ("--tls-ca-file", "--tls-cert", "--tls-key")
        self._tls = [part for pair in zip(names, map(str, tls or ()), strict=False) for part in pair]
        self._processes = []

    def start_scheduler(self):
        return self._start("dask_scheduler", "--port", str(self._port))

    def start_worker(self, memory="0"):
        alone = ("--nthreads", "1", "--no-nanny", "--memory-limit", memory, "--local-directory", self._folder)
        return self._start("dask_worker", self.address, *alone)

    async def kill(self, process):
        process.kill()
        await asyncio.to_thread(process.wait)

    def _start(self, module, *arguments):
        local = ("--host", "127.0.0.1", "--protocol", self._scheme)
        quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        with (self._folder / "dask.log").open("ab") as log:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    f"distributed.cli.{module}",
                    *arguments,
                    *local,
                    *quiet,
                    *self._tls,
                ],
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"},
            )
        self._processes.append(process)
        return process

    def __enter__(self):
        return self

    def __exit__(self, kind, *rest):
        for process in self._processes:
            process.kill()
            process.wait()
        if kind is not None and self._processes:
            print((self._folder / "dask.log").read_text()[-5000:])
