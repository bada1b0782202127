"""The `recommend` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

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
    finite,
)

app = typer.Typer()


@app.command()
def recommend(
    grid: GridFile,
    margin_mw: Annotated[
        float, Option(metavar="MW", min=0, callback=finite, help="Also keep every boundary this far away.")
    ] = 0.0,
    max_moves: Annotated[int, Option(metavar="N", min=1, max=100, help="The most actions to propose.")] = 8,
    controls: Annotated[Path | None, Option(metavar="FILE", help="What may move, and how far.")] = None,
    secure: Annotated[bool, Option("--secure", help="Also cure what an outage would break.")] = False,
    check_outages: Annotated[bool, Option("--check-outages", help="Make no outage worse.")] = False,
    outage_list: OutageList = None,
    distributed_slack: DistributedSlack = False,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Propose a few moves that cure broken limits."""
    from gridmargin.cli.advise.recommend import AdviceRequest, print_recommendation
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.output.view import View

    sweeps = secure or check_outages or distributed_slack or outage_list is not None
    asked = AdviceRequest(margin_mw, max_moves, controls, sweeps, secure, outage_list, distributed_slack)
    return print_recommendation(
        Case(grid, snapshot, not no_q_limits, names, areas), asked, View(as_json, every)
    )
