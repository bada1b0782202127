"""Every command's arguments and help. Each imports its work when it runs, so that help comes at once."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gridmargin.cli.terminal import Refusal, say

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

DEFAULT_CONFIG = Path("gridmargin.toml")


class Start(StrEnum):
    FLAT = "flat"
    FILE = "file"


class Protocol(StrEnum):
    C37118 = "c37118"
    IEC104 = "iec104"
    DNP3 = "dnp3"


class Transport(StrEnum):
    TCP = "tcp"
    UDP = "udp"


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter(f"{value} is not a finite number.")
    return value


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"gridmargin {version('gridmargin')}")
        raise typer.Exit


GridFile = Annotated[Path, Argument(metavar="GRID", help="A MATPOWER, PSS/E RAW, CGMES or UCTE grid.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The daemon's TOML configuration.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
NoQLimits = Annotated[bool, Option("--no-q-limits", help="Let generators pass their reactive limits.")]
Snapshot = Annotated[
    Path | None, Option(metavar="FILE", help="Work from the estimate of these measurements.")
]
OutageList = Annotated[
    Path | None, Option(metavar="FILE", help="These outages, and not every branch and generator.")
]
DistributedSlack = Annotated[
    bool, Option("--distributed-slack", help="Spread the imbalance over the generators, by capacity.")
]
Duration = Annotated[
    float | None, Option("--seconds", metavar="S", min=0, callback=_finite, help="Stop after this long.")
]


@app.callback()
def gridmargin(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """State estimation, MW margins to every limit, alerts and advice for power grids.

    Exit codes: 0 answered, 1 no answer exists, 2 bad input.
    """


@app.command()
def demo(
    keep_running: Annotated[
        bool, Option("--keep-running", help="Go on after the story, until Ctrl-C.")
    ] = False,
) -> int:
    """Play an overload and its cure on a simulated grid."""
    from gridmargin.cli.demo import play

    return play(keep_running)


@app.command()
def init(
    grid: GridFile,
    folder: Annotated[Path, Option("--dir", metavar="DIR", help="Where to write.")] = Path(),
    as_json: Json = False,
) -> int:
    """Write a starter configuration and point list for a grid."""
    from gridmargin.cli.starter import write_starter

    return write_starter(grid, folder, as_json)


@app.command()
def check(config: ConfigFile = DEFAULT_CONFIG, as_json: Json = False) -> int:
    """List a configuration's problems and blind spots."""
    from gridmargin.cli.check import check_config

    return check_config(config, as_json)


@app.command()
def run(config: ConfigFile = DEFAULT_CONFIG) -> int:
    """Run the daemon until SIGTERM or Ctrl-C."""
    from gridmargin.cli.services import run_daemon

    return run_daemon(config)


@app.command()
def simulate(
    config: ConfigFile = DEFAULT_CONFIG,
    seconds: Duration = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Of the drift and the noise.")] = 0,
) -> int:
    """Stand in for a configuration's grid and devices."""
    from gridmargin.cli.services import run_simulator

    return run_simulator(config, seconds, seed)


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
    from gridmargin.cli.watch import watch_topics

    return watch_topics(config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None), seconds, as_json)


@app.command()
def replay(
    config: ConfigFile = DEFAULT_CONFIG,
    recording: Annotated[
        Path | None, Argument(metavar="RECORDING", help="A file or a folder; by default the daemon's own.")
    ] = None,
    speed: Annotated[
        float | None,
        Option(metavar="X", min=0.001, callback=_finite, help="Times real time; by default flat out."),
    ] = None,
    as_json: Json = False,
) -> int:
    """List the alerts that a recording gives."""
    from gridmargin.cli.watch import replay_recording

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
        float, Option(metavar="S", min=0.01, max=86400, callback=_finite, help="How long to listen.")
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
    from gridmargin.cli.probe import Device, probe_device

    if master is not None and protocol != Protocol.DNP3:
        raise Refusal("--master is for dnp3 only")
    if transport is not None and protocol != Protocol.C37118:
        raise Refusal("--transport is for c37118 only")
    asked = Device(
        protocol.value, device, device_id, 1 if master is None else master, transport == Transport.UDP
    )
    return probe_device(asked, seconds, points, as_json)


@app.command()
def powerflow(
    grid: GridFile,
    start: Annotated[Start, Option(help="Start from no voltages, or from the file's.")] = Start.FLAT,
    distributed_slack: DistributedSlack = False,
    taps: Annotated[bool, Option("--taps", help="Let tap changers regulate their voltages.")] = False,
    switched_shunts: Annotated[
        bool, Option("--switched-shunts", help="Let switched shunts regulate their voltages.")
    ] = False,
    remedies: Annotated[
        bool | None,
        Option("--remedies/--no-remedies", help="Seek remedies if infeasible; by default up to 3,000 buses."),
    ] = None,
    adjustable: Annotated[
        list[str] | None,
        Option(metavar="BRANCH", help="A branch whose reactance a remedy may lower. May be repeated."),
    ] = None,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """Solve the AC power flow, or say why it has no solution."""
    from gridmargin.cli.studies import Case, Controls, print_power_flow

    controls = Controls(distributed_slack, taps, switched_shunts, remedies, tuple(adjustable or ()))
    return print_power_flow(Case(grid, snapshot, not no_q_limits), start == Start.FILE, controls, as_json)


@app.command()
def estimate(
    grid: GridFile,
    snapshot: Annotated[Path, Argument(metavar="SNAPSHOT", help="A point list with a value column.")],
    plain: Annotated[
        bool, Option("--plain", help="Textbook weighted least squares, and nothing more.")
    ] = False,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """Estimate the state from a snapshot of measurements."""
    from gridmargin.cli.studies import Case, print_estimate

    return print_estimate(Case(grid, snapshot, not no_q_limits), plain, as_json)


@app.command()
def boundaries(
    grid: GridFile,
    count: Annotated[
        int | None, Option(metavar="N", min=0, help="List the N nearest; 20 by default.")
    ] = None,
    every: Annotated[bool, Option("--all", help="List a lower bound for every limit.")] = False,
    refine: Annotated[
        bool, Option("--refine", help="Take each one to its limit in the full AC model.")
    ] = False,
    reactive: Annotated[bool, Option("--reactive", help="Add the generators' reactive limits.")] = False,
    outages: Annotated[bool, Option("--outages", help="List the nearest pairs of outage and limit.")] = False,
    outage_list: OutageList = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.svg", help="Also draw the security plane and the control plane.")
    ] = None,
    collapse: Annotated[bool, Option("--collapse", help="Add the margin to voltage collapse.")] = False,
    source: Annotated[
        list[str] | None,
        Option(metavar="ELEMENT", help="With --sink: the collapse margin of a transfer. May be repeated."),
    ] = None,
    sink: Annotated[list[str] | None, Option(metavar="ELEMENT", help="Where that transfer goes.")] = None,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """List broken limits, and the MW to the nearest others."""
    if every and count is not None:
        raise Refusal("give --count or --all, not both")
    if bool(source) != bool(sink):
        raise Refusal("a transfer needs both --source and --sink")
    outages = outages or outage_list is not None
    if outages and (reactive or plot):
        raise Refusal("--reactive and --plot are for the grid as it stands, not for outages")
    if plot is not None and plot.suffix.lower() != ".svg":
        raise Refusal(f"--plot: {plot} must end in .svg")
    from gridmargin.cli.security import Asked, print_boundaries
    from gridmargin.cli.studies import Case
    from gridmargin.powerflow import Transfer

    count = None if every else 20 if count is None else count
    growth = Transfer(tuple(source), tuple(sink)) if source and sink else collapse
    asked = Asked(count, refine, reactive, outages, outage_list, growth, plot)
    return print_boundaries(Case(grid, snapshot, not no_q_limits), asked, as_json)


@app.command()
def contingencies(
    grid: GridFile,
    outage_list: OutageList = None,
    distributed_slack: DistributedSlack = False,
    threads: Annotated[
        int | None, Option(metavar="N", min=1, max=1024, help="By default one for each processor.")
    ] = None,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """Solve the AC power flow after every outage, and check the limits."""
    from gridmargin.cli.security import print_contingencies
    from gridmargin.cli.studies import Case

    case = Case(grid, snapshot, not no_q_limits)
    return print_contingencies(case, outage_list, distributed_slack, threads, as_json)


@app.command()
def recommend(
    grid: GridFile,
    margin_mw: Annotated[
        float, Option(metavar="MW", min=0, callback=_finite, help="Also keep every boundary this far away.")
    ] = 0.0,
    max_moves: Annotated[int, Option(metavar="N", min=1, max=100, help="The most generators to move.")] = 8,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """Propose a few generator moves that cure broken limits."""
    from gridmargin.cli.studies import Case, print_recommendation

    return print_recommendation(Case(grid, snapshot, not no_q_limits), margin_mw, max_moves, as_json)
