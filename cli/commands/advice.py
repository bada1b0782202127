"""The `recommend` command."""

from typing import Annotated

import typer
from typer import Option

from gridmargin.cli.commands.arguments import GridFile, Json, NoQLimits, Snapshot, finite

app = typer.Typer()


@app.command()
def recommend(
    grid: GridFile,
    margin_mw: Annotated[
        float, Option(metavar="MW", min=0, callback=finite, help="Also keep every boundary this far away.")
    ] = 0.0,
    max_moves: Annotated[int, Option(metavar="N", min=1, max=100, help="The most generators to move.")] = 8,
    snapshot: Snapshot = None,
    no_q_limits: NoQLimits = False,
    as_json: Json = False,
) -> int:
    """Propose a few generator moves that cure broken limits."""
    from gridmargin.cli.advice import print_recommendation
    from gridmargin.cli.studies import Case

    return print_recommendation(Case(grid, snapshot, not no_q_limits), margin_mw, max_moves, as_json)
