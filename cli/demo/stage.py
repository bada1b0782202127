"""Sets the demo up and takes it down: its files, its ports, the daemon and the simulated grid."""

import asyncio
import secrets
import shutil
import socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gridmargin.cli.common.broker import client_of
from gridmargin.cli.operate.services import devices_of, start_devices
from gridmargin.cli.output.terminal import BAD_INPUT
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import Setup, prepare
from gridmargin.daemon.workers.children import end, spawn
from gridmargin.grid import InputError, load_grid
from gridmargin.grid.formats.point_file import write_points
from gridmargin.simulator import story
from gridmargin.simulator.feed import Feed
from gridmargin.simulator.plant import Plant

FRAME_RATE = 10
_DEFAULT_PORTS = {"mqtt": 1883, "http": 9464, "pdc": 4712}
_ATTEMPTS = 3
_POLL_S = 0.05
_STOP_S = 15.0

_CONFIG = """\
grid = "{grid}"
points = "points.csv"
state_dir = "state"

[mqtt]
port = {mqtt}

[http]
port = {http}
token_file = "token"

[[source]]
name = "pdc"
protocol = "c37118"
host = "127.0.0.1"
port = {pdc}

# On a calm day this grid has boundaries from 18 MW up. With no warnings, advice waits for a violation.
[alerts]
advisory_mw = 10
warning_mw = 0
advisory_delay_s = 1.5

[outages]
file = "outages.txt"

[advice]
margin_mw = 14
opf_deadline_s = 0
controls = "controls.csv"  # the story's operator moves MW only

[boundaries]
count = 100

[publish]
interval_s = 0.25

# On a busy machine the advice would have to wait for this study.
[workers]
model_update_period_s = 0

[log]
level = "error"
"""


class DemoError(Exception):
    """The demo cannot go on."""


@dataclass(frozen=True)
class Stage:
    """A daemon that holds its ports, and a grid whose `feed` has yet to run."""

    path: Path
    setup: Setup
    daemon: asyncio.subprocess.Process
    plant: Plant
    feed: Feed


@asynccontextmanager
async def open_stage() -> AsyncIterator[Stage]:
    """Nothing is left afterwards: no process, port or file."""
    with tempfile.TemporaryDirectory(prefix="gridmargin-demo-") as name:
        folder = Path(name)
        shutil.copy(story.TEXAS, folder)
        grid = load_grid(story.TEXAS)
        write_points(folder / "points.csv", story.point_rows(grid, "pdc"))
        (folder / "outages.txt").write_text("\n".join(story.outages(grid)))
        (folder / "controls.csv").write_text("element,control,move\ngen:*,vm_pu,no\nload:*,p_mw,no\n")
        (folder / "token").write_text(secrets.token_hex(8))
        # Another program can take a port between our look at it and the daemon's start.
        for attempt in range(_ATTEMPTS):
            async with AsyncExitStack() as stack:
                if stage := await _try_stage(folder, _free_ports(prefer_defaults=attempt == 0), stack):
                    yield stage
                    return
    raise DemoError("the daemon did not start")


async def _try_stage(folder: Path, ports: dict[str, int], stack: AsyncExitStack) -> Stage | None:
    path = folder / "gridmargin.toml"
    path.write_text(_CONFIG.format(grid=story.TEXAS.name, **ports))
    setup = prepare(load_config(path))
    devices, mqtt = devices_of(setup, FRAME_RATE), setup.config.mqtt
    try:
        await start_devices(setup, devices, stack)
    except InputError:
        return None
    daemon = await spawn("gridmargin.cli.demo.daemon", str(path))
    stack.push_async_callback(_stop, daemon)
    plant = Plant(story.calm(setup.grid), setup.points, drift=story.DRIFT)
    # The daemon makes this folder once it has its ports. Until then they could be a stranger's.
    while not setup.config.state_dir.exists():
        with suppress(TimeoutError):
            if (code := await asyncio.wait_for(daemon.wait(), _POLL_S)) == BAD_INPUT:
                return None
            raise DemoError(f"the daemon ended with exit code {code}")
    feed = Feed(plant, setup.points, devices, partial(client_of, mqtt), mqtt.prefix, FRAME_RATE)
    feed.streaming = False
    return Stage(path, setup, daemon, plant, feed)


def _free_ports(prefer_defaults: bool) -> dict[str, int]:
    with ExitStack() as held:
        ports = {}
        for name, default in _DEFAULT_PORTS.items():
            try:
                listener = socket.create_server(("127.0.0.1", default if prefer_defaults else 0))
            except OSError:
                listener = socket.create_server(("127.0.0.1", 0))
            ports[name] = held.enter_context(listener).getsockname()[1]
        return ports


async def _stop(daemon: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError, TimeoutError):
        daemon.terminate()
        await asyncio.wait_for(daemon.wait(), _STOP_S)
    await end(daemon)
