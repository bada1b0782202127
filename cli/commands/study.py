"""The `study` commands."""

import typer

app = typer.Typer(rich_markup_mode=None, help="Long studies, off line.")
