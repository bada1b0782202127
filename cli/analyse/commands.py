"""The commands that find the state of a grid, and its distance from the limits."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gridmargin.cli.common.arguments import (
    DistributedSlack,
    Every,
    GridFile,
    Json,
    NamesFile,
    NoQLimits,
    OutageList,
    OwnAreas,
    Snapshot,
)
from gridmargin.cli.output.terminal import Refusal

app = typer.Typer()


class Start(StrEnum):
    FLAT = "flat"
    FILE = "file"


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
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Solve the AC power flow, or say why it has no solution."""
    from gridmargin.cli.common.case import Case, PowerFlowControls, print_power_flow
    from gridmargin.cli.output.view import View

    controls = PowerFlowControls(distributed_slack, taps, switched_shunts, remedies, tuple(adjustable or ()))
    return print_power_flow(
        Case(grid, snapshot, not no_q_limits, names, areas),
        start == Start.FILE,
        controls,
        View(as_json, every),
    )


@app.command()
def estimate(
    grid: GridFile,
    snapshot: Annotated[Path, Argument(metavar="SNAPSHOT", help="A point list with a value column.")],
    plain: Annotated[
        bool, Option("--plain", help="Textbook weighted least squares, and nothing more.")
    ] = False,
    no_learn: Annotated[
        bool, Option("--no-learn", help="Take the grid file as exact, and correct none of its parameters.")
    ] = False,
    no_q_limits: NoQLimits = False,
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Estimate the state from a snapshot of measurements."""
    from gridmargin.cli.common.case import Case, print_estimate
    from gridmargin.cli.output.view import View

    case = Case(grid, snapshot, not no_q_limits, names, areas)
    return print_estimate(case, plain, not no_learn, View(as_json, every))


@app.command()
def boundaries(
    grid: GridFile,
    count: Annotated[
        int | None, Option(metavar="N", min=0, help="List the N nearest; 20 by default.")
    ] = None,
    every: Annotated[
        bool, Option("--all", help="List every violation, and a lower bound for every limit.")
    ] = False,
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
    names: NamesFile = None,
    areas: OwnAreas = None,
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
    from gridmargin.cli.analyse.security import BoundaryRequest, print_boundaries
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.output.view import View
    from gridmargin.powerflow import Transfer

    count = None if every else 20 if count is None else count
    growth = Transfer(tuple(source), tuple(sink)) if source and sink else collapse
    asked = BoundaryRequest(count, refine, reactive, outages, outage_list, growth, plot)
    return print_boundaries(Case(grid, snapshot, not no_q_limits, names, areas), asked, View(as_json, every))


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
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Solve the AC power flow after every outage, and check the limits."""
    from gridmargin.cli.analyse.security import print_contingencies
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.output.view import View

    case = Case(grid, snapshot, not no_q_limits, names, areas)
    return print_contingencies(case, outage_list, distributed_slack, threads, View(as_json, every))
