"""The `study` commands."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from gridmargin.cli.common.arguments import (
    Every,
    GridFile,
    Json,
    NamesFile,
    NoQLimits,
    OwnAreas,
    Snapshot,
    finite,
)
from gridmargin.cli.output.terminal import Refusal

app = typer.Typer(rich_markup_mode=None, help="Long studies, off line.")

_MOST_LOAD = 100  # times the file's: more is a percentage, given for a multiple


class Model(StrEnum):
    DC = "dc"
    AC = "ac"


class FlowModel(StrEnum):
    AC = "ac"
    DECOUPLED = "decoupled"


class Secure(StrEnum):
    NONE = "none"
    PREVENTIVE = "preventive"
    CORRECTIVE = "corrective"


Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        min=1,
        max=1024,
        help="Processes; by default one for each processor, unless the job is small.",
    ),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask scheduler's cluster.")]
BranchOutages = Annotated[Path | None, Option(metavar="FILE", help="These outages, and not every branch.")]
Ramp = Annotated[
    float | None,
    Option(
        metavar="SHARE",
        min=0,
        max=1,
        callback=finite,
        help="The share of its capacity that a generator can move after an outage; 0.1 by default.",
    ),
]


@app.command()
def umbrella(
    grid: GridFile,
    model: Annotated[Model, Option(help="The linear model, or a relaxation of the full one.")] = Model.DC,
    secure: Annotated[Secure, Option(help="The OPF whose constraints are studied.")] = Secure.PREVENTIVE,
    outage_list: BranchOutages = None,
    ramp: Ramp = None,
    load_range: Annotated[
        tuple[float, float],
        Option(
            metavar="LOW HIGH", help="Each load lies between these multiples of its value, such as 0.9 1.1."
        ),
    ] = (1.0, 1.0),
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the set, for `opf --umbrella`.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    snapshot: Snapshot = None,
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Find the few constraints of the secure OPF that can ever bind."""
    if not 0 <= load_range[0] <= load_range[1] < _MOST_LOAD:
        raise Refusal("--load-range: expected two multiples of the load, the lower first, such as 0.9 1.1")
    if secure == Secure.NONE and outage_list is not None:
        raise Refusal("--secure none studies no outage, so it takes no --outage-list")
    if secure != Secure.CORRECTIVE and ramp is not None:
        raise Refusal("--ramp needs --secure corrective")
    if model == Model.AC and ramp is not None:
        raise Refusal("--model ac takes no --ramp: its set holds for every ramp")
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.common.long_studies import Study
    from gridmargin.cli.output.view import View
    from gridmargin.cli.study.umbrella import print_umbrella

    study = Study(
        Case(grid, snapshot, True, names, areas), secure.value, outage_list, ramp, workers, scheduler
    )
    return print_umbrella(study, model == Model.AC, load_range, output, View(as_json, every))


@app.command()
def n2(
    grid: GridFile,
    samples: Annotated[
        int,
        Option(metavar="N", min=2, help="The pairs to solve. If that is all of them, the result is exact."),
    ] = 200,
    seed: Annotated[int, Option(metavar="S", min=0, help="Of the sample.")] = 0,
    secure: Annotated[Secure, Option(help="The OPF whose dispatch the outages strike.")] = Secure.NONE,
    outage_list: BranchOutages = None,
    ramp: Ramp = None,
    shed_price: Annotated[
        float,
        Option(metavar="PRICE", min=1e-3, max=1e6, callback=finite, help="Of a MWh that is not served."),
    ] = 1000.0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    snapshot: Snapshot = None,
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Estimate the mean cost and prices over all double outages."""
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.common.long_studies import Study
    from gridmargin.cli.output.view import View
    from gridmargin.cli.study.n2 import print_n2

    study = Study(
        Case(grid, snapshot, True, names, areas), secure.value, outage_list, ramp, workers, scheduler
    )
    return print_n2(study, samples, seed, shed_price, View(as_json, every))


@app.command()
def distributed_flow(
    grid: GridFile,
    model: Annotated[FlowModel, Option(help="The full equations, or MW alone at 1 pu.")] = FlowModel.AC,
    max_rounds: Annotated[
        int, Option(metavar="N", min=1, max=10_000_000, help="Give up after this many.")
    ] = 50_000,
    no_q_limits: NoQLimits = False,
    scheduler: Scheduler = None,
    snapshot: Snapshot = None,
    names: NamesFile = None,
    areas: OwnAreas = None,
    every: Every = False,
    as_json: Json = False,
) -> int:
    """Solve the power flow by messages between neighbours."""
    from gridmargin.cli.common.case import Case
    from gridmargin.cli.output.view import View
    from gridmargin.cli.study.distributed_flow import print_distributed_flow

    case = Case(grid, snapshot, not no_q_limits, names, areas)
    return print_distributed_flow(case, model.value, max_rounds, scheduler, View(as_json, every))
