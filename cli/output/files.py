"""The rule for files that commands write: nothing of the user's is ever replaced."""

from pathlib import Path

from gridmargin.cli.output.terminal import Refusal


def refuse_to_overwrite(path: Path) -> None:
    """Raise unless a new file can go here."""
    if path.exists() or path.is_symlink():
        raise Refusal(f"{path}: this file exists, and is never overwritten; move it, or write elsewhere")
    if not path.parent.is_dir():
        raise Refusal(f"{path}: there is no folder {path.parent}")
