"""The `gridmargin` command: parse, call, print. It may import every other folder."""

from gridmargin.cli.entry import main

__all__ = ["main"]
