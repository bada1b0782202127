"""Tells grid files apart by their content, and hands each to its reader."""

import logging
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from gridmargin.grid.areas import with_own_areas
from gridmargin.grid.errors import AreaError, InputError
from gridmargin.grid.formats.matpower.case import build_grid
from gridmargin.grid.formats.matpower.mat_file import MAT_MARK, read_mat
from gridmargin.grid.formats.matpower.script import looks_like_script, read_script
from gridmargin.grid.formats.names_file import with_names
from gridmargin.grid.formats.powsybl import PACKED_MARKS, read_powsybl
from gridmargin.grid.formats.text import MEGABYTE, decode, read_bytes
from gridmargin.grid.model import Grid

# A MATPOWER case of 70,000 buses takes 19 MB, and a RAW file a few times that.
GRID_LIMIT_BYTES = 500 * MEGABYTE

_HEAD_CHARACTERS = 65_536  # room for a licence comment ahead of the first telling line
_FOR_POWSYBL = re.compile(r"\A\s*<.*?<(?:\w+:)?(?:RDF|network)\b|\A\s*##[CN]", re.DOTALL)

_log = logging.getLogger(__name__)


def load_grid(
    path: str | PathLike[str],
    names: str | PathLike[str] | None = None,
    areas: Iterable[str | int] | None = None,
) -> Grid:
    """Read a MATPOWER, PSS/E RAW, CGMES, XIIDM or UCTE grid, and log what it holds that we do not model.

    `names` is a table of names, substations, areas and places, which add to the file's or override them.
    `areas` are the user's own, by number or name. The rest of the grid is then external, and not monitored.
    Raises `InputError`, which names the line and the cause, if a file cannot be used.
    """
    grid = _read(Path(path))
    for warning in grid.warnings:
        _log.warning("%s: %s", path, warning)
    named = grid if names is None else with_names(grid, names)
    try:
        return named if areas is None else with_own_areas(named, areas, grid)
    except ValueError as error:
        raise AreaError.at(path, None, str(error)) from None


def _read(path: Path) -> Grid:
    if path.is_dir():
        return read_powsybl(path)
    data = read_bytes(path, GRID_LIMIT_BYTES)
    if data.startswith(PACKED_MARKS):
        return read_powsybl(path)
    if data.startswith(MAT_MARK):
        return build_grid(read_mat(data, path, GRID_LIMIT_BYTES), path)
    text = decode(data, path)
    del data
    if not text or text.isspace():
        raise InputError.at(path, None, "the file is empty")
    if looks_like_script(text):
        return build_grid(read_script(text, path), path)
    if _FOR_POWSYBL.match(text[:_HEAD_CHARACTERS]):
        return read_powsybl(path)

    from gridmargin.grid.formats.psse import looks_like_raw, read_raw

    if looks_like_raw(text):
        return read_raw(text, path)
    raise InputError.at(path, 1, "this is not a MATPOWER, PSS/E RAW, CGMES, XIIDM or UCTE grid file")
