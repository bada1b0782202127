"""A folder imports only from the layers below its own."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"kernel"},
    {"grid"},
    {"powerflow", "adapters"},
    {"estimators", "assessors"},
    {"advisors"},
    {"studies", "reports"},
    {"daemon", "simulator"},
    {"cli"},
]
ALLOWED = {
    folder: set().union({folder}, *LAYERS[:row]) for row, layer in enumerate(LAYERS) for folder in layer
}
ALLOWED["adapters"] = {"adapters", "grid"}


def imported_folders(source):
    """The project's folders that some source imports, lazily or not."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("gridmargin.")}


def test_every_form_of_import_is_seen():
    source = (
        "import gridmargin.cli.x\nfrom gridmargin import grid\ndef f():\n from gridmargin.daemon.y import z"
    )
    assert imported_folders(source) == {"cli", "grid", "daemon"}


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_a_folder_imports_only_from_below(folder):
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    upward = {str(file): imported_folders(file.read_text("utf-8")) - ALLOWED[folder] for file in files}
    assert {file: folders for file, folders in upward.items() if folders} == {}
