"""The commands that handle alerts."""

import typer

app = typer.Typer()
