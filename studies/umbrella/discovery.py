"""The fewest rows and bounds that give a polytope.

1. A bound from the variables' ranges and the balances drops most rows.
2. Rays from a point inside find many of the faces.
3. The rest are decided line by line, as in Danielski's partitioning, and with Clarkson's method: maximise a
   row over the faces known so far. If it holds, it is redundant, and the program's multipliers bound the
   line's other rows too. If it breaks, the ray to that point finds a new face.
4. Whatever no ray proved is tested against all the others, which leaves one of each set of twins.
"""

from dataclasses import dataclass, field

import numpy as np

from gridmargin.advisors.highs import Lp, SolverError
from gridmargin.advisors.opf.dc.limits import TOLERANCE_MW
from gridmargin.advisors.tasks import Progress, TaskMap, followed
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.grid.model import Grid
from gridmargin.studies.umbrella.polytope import Polytope, Rays

_MOST_RAYS = 2_000
_PARTS, _LEAST_PART = 64, 300  # tasks, and the rows of one. Neither depends on the number of workers.


@dataclass(frozen=True, eq=False)
class Faces:
    """What is needed of a polytope."""

    rows: Ints
    low: Bools
    high: Bools


@dataclass
class _Found:
    """Rows that stay, and whether each is proved to be needed."""

    proved: dict[int, bool] = field(default_factory=dict)

    def add(self, row: int, proved: bool) -> None:
        self.proved[row] = proved or self.proved.get(row, False)


def discover(grid: Grid, whole: Polytope, tested: Bools, tasks: TaskMap, progress: Progress) -> Faces:
    """The faces, among the rows and the bounds of the `tested` variables. Of twins, the first stays."""
    reachable = np.flatnonzero(whole.reachable())
    polytope = whole.only(reachable)
    centre = polytope.centre()
    found = _shoot(polytope, centre)
    known = np.array(sorted(found.proved), np.int64)
    parts = [(polytope, centre, known, part) for part in _parts(polytope, known)]
    for theirs in followed(tasks(decide_lines, grid, parts), "Deciding the limits", len(parts), progress):
        for row, proved in theirs.items():
            found.add(row, proved)
    faces = _prune(polytope, found, tested, progress)
    return Faces(reachable[faces.rows], faces.low, faces.high)


def _shoot(polytope: Polytope, centre: Floats) -> _Found:
    rays, found, nothing = Rays(polytope, centre), _Found(), np.zeros(len(polytope), np.bool_)
    nearest = np.argsort(polytope.bound - polytope.values(centre), kind="stable")
    _, first = np.unique(_side(polytope)[nearest], return_index=True)
    for end in rays.ends_towards(nearest[np.sort(first)[:_MOST_RAYS]]):
        if (crossed := rays.first_crossed(end, nothing)) is not None:
            found.add(*crossed)
    return found


def _side(polytope: Polytope) -> Ints:
    """Rows with the same first term are much alike."""
    return 2 * polytope.line[:, 0] + (polytope.weight[:, 0] < 0)


def _parts(polytope: Polytope, known: Ints) -> list[Ints]:
    rows = np.setdiff1d(np.arange(len(polytope)), known)
    rows = rows[np.argsort(_side(polytope)[rows], kind="stable")]
    return np.array_split(rows, min(-(-len(rows) // _LEAST_PART), _PARTS)) if len(rows) else []


def decide_lines(_: Grid, polytope: Polytope, centre: Floats, known: Ints, rows: Ints) -> dict[int, bool]:
    """A task: the faces that, with the `known` ones, imply these rows; and whether each is proved needed."""
    (lp, columns), rays, found = polytope.program(), Rays(polytope, centre), _Found()
    held, is_held, side = np.zeros(0, np.int64), np.zeros(len(polytope), np.bool_), _side(polytope)
    room, faces = polytope.bound - polytope.values(centre), polytope.only(known)
    for group in np.split(rows, np.flatnonzero(np.diff(side[rows])) + 1):
        waiting = group[np.argsort(room[group], kind="stable")]
        while len(waiting := waiting[~is_held[waiting]]):
            matrix = polytope.matrix(waiting)
            if _maximum(lp, columns, matrix[0]) <= polytope.bound[waiting[0]] + TOLERANCE_MW:
                multipliers = -lp.dual[len(polytope.total) :]
                binding, multipliers = held[multipliers > 0], multipliers[multipliers > 0]
                rest = polytope.most(matrix[1:] - multipliers @ polytope.matrix(binding))[0]
                most = rest + multipliers @ polytope.bound[binding]
                waiting = waiting[1:][most > polytope.bound[waiting[1:]] + TOLERANCE_MW]
                continue
            row, proved = rays.first_crossed(lp.value[columns], is_held) or (int(waiting[0]), False)
            found.add(row, proved)
            # Known faces join only where they are broken, which keeps the program small.
            excess = faces.values(lp.value[columns]) - faces.bound
            new = np.union1d(known[(excess > TOLERANCE_MW) & ~is_held[known]], [row])
            lp.add_rows(columns, polytope.matrix(new), -np.inf, polytope.bound[new])
            held, is_held[new] = np.append(held, new), True
    return found.proved


def _prune(polytope: Polytope, found: _Found, tested: Bools, progress: Progress) -> Faces:
    """Lift each doubtful constraint in turn, and leave it off if the others keep it. Bounds go last."""
    lp, columns = polytope.program()
    rows = np.array(sorted(found.proved), np.int64)
    matrix, bound = polytope.matrix(rows), polytope.bound[rows]
    numbers = lp.add_rows(columns, matrix, -np.inf, bound).tolist()
    doubtful = [at for at in reversed(range(len(rows))) if not found.proved[int(rows[at])]]
    sides = [(at, sign) for at in np.flatnonzero(tested).tolist() for sign in (-1, 1)]
    steps = followed(
        range(len(doubtful) + len(sides)), "Removing twins", len(doubtful) + len(sides), progress
    )
    kept = np.ones(len(rows), np.bool_)
    for at, _ in zip(doubtful, steps, strict=False):
        lp.set_row_bound(numbers[at], np.inf)
        kept[at] = _maximum(lp, columns, matrix[at]) > bound[at] + TOLERANCE_MW
        lp.set_row_bound(numbers[at], bound[at] if kept[at] else np.inf)
    needed = {-1: tested.copy(), 1: tested.copy()}
    ends = {-1: polytope.low.copy(), 1: polytope.high.copy()}
    for (at, sign), _ in zip(sides, steps, strict=False):
        end = ends[sign][at]
        ends[sign][at] += sign  # the set is convex, so one MW tells as much as no bound at all
        lp.set_bounds(columns, ends[-1], ends[1])
        needed[sign][at] = _maximum(lp, columns, sign * (columns == at)) > sign * end + TOLERANCE_MW
        ends[sign][at] -= sign * needed[sign][at]
    return Faces(rows[kept], needed[-1], needed[1])


def _maximum(lp: Lp, columns: Ints, row: Floats) -> float:
    lp.set_costs(columns, -row)
    if not lp.solve():
        raise SolverError("the feasible set is too thin to find a point in it")
    return float(row @ lp.value[columns])
