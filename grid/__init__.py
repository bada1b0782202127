"""The grid model, its point list, and the readers of their files. It may import `kernel` alone."""

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.grid_file import load_grid
from gridmargin.grid.formats.point_file import load_points
from gridmargin.grid.model import Grid
from gridmargin.grid.points import PointList
from gridmargin.grid.state import State

__all__ = ["Grid", "InputError", "PointList", "State", "load_grid", "load_points"]
