"""The `opf` command."""

import typer

app = typer.Typer()
