"""Every command's arguments and help. Each imports its work when it runs, so that help comes at once."""

from typing import Annotated

import typer
from typer import Option

from gridmargin.cli.advise import commands as advice
from gridmargin.cli.advise import opf_command as optimisation
from gridmargin.cli.analyse import commands as assessment
from gridmargin.cli.operate import alarm_commands as alarms
from gridmargin.cli.operate import commands as operation
from gridmargin.cli.output.terminal import say
from gridmargin.cli.study import commands as study

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for group in (operation, alarms, assessment, advice, optimisation):
    app.add_typer(group.app)
app.add_typer(study.app, name="study")


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"gridmargin {version('gridmargin')}")
        raise typer.Exit


@app.callback()
def gridmargin(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """State estimation, MW margins to every limit, alerts and advice for power grids.

    Exit codes: 0 answered, 1 no answer exists, 2 bad input.
    """
