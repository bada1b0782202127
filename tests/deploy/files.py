"""The deployment's files, and the programs that check them."""

import os
import shutil
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"


def program(name):
    path = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


def moved(name, folder, replacements):
    """A copy of one file, for this machine's paths and ports. Each replacement must be needed."""
    text = (DEPLOY / name).read_text()
    for old, new in replacements.items():
        assert old in text, old
        text = text.replace(old, str(new))
    (folder / Path(name).name).write_text(text)
    return folder / Path(name).name
