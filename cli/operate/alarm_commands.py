"""The commands that handle a daemon's alerts, and what it has learned."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gridmargin.cli.common.arguments import DEFAULT_CONFIG, ConfigFile, Json, finite

app = typer.Typer()

_Id = Annotated[str, Argument(metavar="ID", help="As `gridmargin alerts` lists it.")]
_By = Annotated[str | None, Option(metavar="NAME", help="Who does it; by default your login name.")]
_Note = Annotated[str | None, Option(metavar="TEXT", help="Kept in the history.")]
_Time = Annotated[str | None, Option(metavar="TIME", help="Such as 2026-03-01T12:00; UTC unless it says.")]


def _act(config: Path, alert_id: str, verb: str, as_json: bool, **body: object) -> int:
    from gridmargin.cli.operate.alarms import act

    return act(config, alert_id, verb, body, as_json)


@app.command()
def alerts(config: ConfigFile = DEFAULT_CONFIG, as_json: Json = False) -> int:
    """List the alerts that stand, with their ids."""
    from gridmargin.cli.operate.alarms import list_alerts

    return list_alerts(config, as_json)


@app.command()
def acknowledge(
    alert_id: _Id,
    config: ConfigFile = DEFAULT_CONFIG,
    by: _By = None,
    note: _Note = None,
    as_json: Json = False,
) -> int:
    """Say that an alert has been seen."""
    return _act(config, alert_id, "acknowledge", as_json, by=by, note=note)


@app.command()
def shelve(
    alert_id: _Id,
    config: ConfigFile = DEFAULT_CONFIG,
    minutes: Annotated[
        float, Option(metavar="M", min=0.1, max=1440, callback=finite, help="How long.")
    ] = 60.0,
    by: _By = None,
    note: _Note = None,
    as_json: Json = False,
) -> int:
    """Put an alert aside for a while."""
    return _act(config, alert_id, "shelve", as_json, by=by, note=note, seconds=60 * minutes)


@app.command()
def unshelve(
    alert_id: _Id,
    config: ConfigFile = DEFAULT_CONFIG,
    by: _By = None,
    note: _Note = None,
    as_json: Json = False,
) -> int:
    """Bring a shelved alert back."""
    return _act(config, alert_id, "unshelve", as_json, by=by, note=note)


@app.command()
def reset_model(
    config: ConfigFile = DEFAULT_CONFIG,
    by: _By = None,
    note: Annotated[str | None, Option(metavar="TEXT", help="Kept in the log and the recording.")] = None,
    as_json: Json = False,
) -> int:
    """Make the daemon forget what it has learned, whether it runs or not."""
    from gridmargin.cli.operate.alarms import reset_model

    return reset_model(config, {"by": by, "note": note}, as_json)


@app.command()
def history(
    config: ConfigFile = DEFAULT_CONFIG,
    text: Annotated[
        str | None, Option("--text", metavar="TEXT", help="In the message, the cause, a note or a name.")
    ] = None,
    kind: Annotated[str | None, Option("--kind", metavar="KIND", help="Such as violation.")] = None,
    severity: Annotated[str | None, Option(metavar="LEVEL", help="advisory, warning or critical.")] = None,
    element: Annotated[
        str | None, Option(metavar="NAME", help="An id or a unique name, such as branch:1-2-1.")
    ] = None,
    alert_id: Annotated[str | None, Option("--id", metavar="ID", help="One alert's life.")] = None,
    since: _Time = None,
    until: _Time = None,
    before: Annotated[
        int | None, Option(metavar="N", help="Only events before this sequence number.")
    ] = None,
    limit: Annotated[int, Option(metavar="N", help="The newest N events; at most 1,000.")] = 100,
    as_json: Json = False,
) -> int:
    """Search past alert events."""
    from gridmargin.cli.operate.alarms import search_history

    wanted = {"text": text, "kind": kind, "severity": severity, "element": element, "id": alert_id}
    return search_history(
        config, wanted | {"since": since, "until": until, "before": before, "limit": limit}, as_json
    )
