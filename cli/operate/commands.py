"""The commands that set up, run and follow the daemon."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gridmargin.cli.common.arguments import (
    DEFAULT_CONFIG,
    ConfigFile,
    Duration,
    GridFile,
    Json,
    NamesFile,
    OwnAreas,
    finite,
)
from gridmargin.cli.output.terminal import Refusal

app = typer.Typer()


class Protocol(StrEnum):
    C37118 = "c37118"
    IEC104 = "iec104"
    DNP3 = "dnp3"


class Transport(StrEnum):
    TCP = "tcp"
    UDP = "udp"


@app.command()
def demo(
    keep_running: Annotated[
        bool, Option("--keep-running", help="Go on after the story, until Ctrl-C.")
    ] = False,
) -> int:
    """Play an overload and its cure on a simulated grid."""
    from gridmargin.cli.demo.story import play

    return play(keep_running)


@app.command()
def init(
    grid: GridFile,
    folder: Annotated[Path, Option("--dir", metavar="DIR", help="Where to write.")] = Path(),
    names: NamesFile = None,
    areas: OwnAreas = None,
    as_json: Json = False,
) -> int:
    """Write a starter configuration and point list for a grid."""
    from gridmargin.cli.configure.starter import write_starter

    return write_starter(grid, folder, as_json, names, areas or ())


@app.command()
def check(config: ConfigFile = DEFAULT_CONFIG, as_json: Json = False) -> int:
    """List a configuration's problems and blind spots."""
    from gridmargin.cli.configure.check import check_config

    return check_config(config, as_json)


@app.command()
def run(config: ConfigFile = DEFAULT_CONFIG) -> int:
    """Run the daemon until SIGTERM or Ctrl-C."""
    from gridmargin.cli.operate.services import run_daemon

    return run_daemon(config)


@app.command()
def simulate(
    config: ConfigFile = DEFAULT_CONFIG,
    seconds: Duration = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Of the drift, the noise and the errors.")] = 0,
    field: Annotated[
        bool, Option("--field", help="Make the grid and its meters differ from the files, and print how.")
    ] = False,
    day: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Play these series of load, wind and units, as RTS-GMLC's."),
    ] = None,
    speed: Annotated[
        float | None,
        Option(metavar="X", min=0.001, max=86400, callback=finite, help="Play the day at X times real time."),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Where the day starts, such as 06:00 or 2020-07-08T06:00.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print all that --field makes wrong, as JSON.")] = False,
) -> int:
    """Stand in for a configuration's grid and devices."""
    from gridmargin.cli.operate.simulate import Scenario, run_simulator

    if day is None and (speed is not None or start is not None):
        raise Refusal(f"{'--start' if speed is None else '--speed'} needs --day FOLDER")
    if as_json and not field:
        raise Refusal("--json needs --field")
    return run_simulator(config, Scenario(seed, field, day, speed or 1.0, start), seconds, as_json)


@app.command()
def watch(
    config: Annotated[
        Path | None,
        Argument(metavar="CONFIG", help="Names the broker. By default gridmargin.toml, if there is one."),
    ] = None,
    seconds: Duration = None,
    as_json: Annotated[bool, Option("--json", help="Print each message as one line of JSON.")] = False,
) -> int:
    """Follow a running daemon's alerts and advice over MQTT."""
    from gridmargin.cli.operate.watch import watch_topics

    return watch_topics(config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None), seconds, as_json)


@app.command()
def replay(
    config: ConfigFile = DEFAULT_CONFIG,
    recording: Annotated[
        Path | None, Argument(metavar="RECORDING", help="A file or a folder; by default the daemon's own.")
    ] = None,
    speed: Annotated[
        float | None,
        Option(metavar="X", min=0.001, callback=finite, help="Times real time; by default flat out."),
    ] = None,
    as_json: Json = False,
) -> int:
    """List the alerts that a recording gives."""
    from gridmargin.cli.operate.watch import replay_recording

    return replay_recording(config, recording, speed, as_json)


@app.command()
def probe(
    protocol: Annotated[Protocol, Argument(metavar="c37118|iec104|dnp3")],
    device: Annotated[str, Argument(metavar="HOST:PORT")],
    device_id: Annotated[
        int,
        Option(
            "--id", metavar="N", min=0, max=65535, help="The ID code, common address or outstation address."
        ),
    ] = 1,
    seconds: Annotated[
        float, Option(metavar="S", min=0.01, max=86400, callback=finite, help="How long to listen.")
    ] = 3.0,
    master: Annotated[
        int | None, Option(metavar="N", min=0, max=65519, help="Our DNP3 address; 1 by default.")
    ] = None,
    transport: Annotated[Transport | None, Option(help="For C37.118; tcp by default.")] = None,
    points: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the addresses as a starter point list.")
    ] = None,
    as_json: Json = False,
) -> int:
    """List what a device sends."""
    from gridmargin.cli.configure.probe import ProbeTarget, probe_device

    if master is not None and protocol != Protocol.DNP3:
        raise Refusal("--master is for dnp3 only")
    if transport is not None and protocol != Protocol.C37118:
        raise Refusal("--transport is for c37118 only")
    asked = ProbeTarget(
        protocol.value, device, device_id, 1 if master is None else master, transport == Transport.UDP
    )
    return probe_device(asked, seconds, points, as_json)
