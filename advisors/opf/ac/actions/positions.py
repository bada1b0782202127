"""From a relaxation to the positions that taps and shunts have (Tinoco De Rubira's thesis, 2015, §4.4.2).

Each round builds trial points from the relaxation by thresholding and by the discrete line search, and
solves each for the other controls, in parallel. The plain rounding is always one of them, so the best is
never worse than round-and-resolve. The half of the devices that were nearest to the best point's positions
are then fixed there, and the rest relaxed again.
"""

import numpy as np

from gridmargin.advisors.controls.table import ControlKind, Controls
from gridmargin.advisors.opf.ac.actions.continuous import ActionProblem, CheckedSettings, ContinuousSolution
from gridmargin.advisors.opf.ac.ipopt import Deadline, IpoptSolution
from gridmargin.advisors.tasks import TaskMap
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Grid

_THRESHOLDS = (0.5, 0.01, 0.25, 0.75, 0.99)  # the first is plain rounding
_STEPS = (0.25, 0.5, 0.75)  # along the line from the last discrete point to the relaxation
_MOST_ROUNDS = 3


def trial_points(controls: Controls, devices: Ints, relaxed: Floats, last: Floats) -> list[Floats]:
    """Distinct positions for these devices, with the plain rounding first. The other two are by device."""
    choices = [np.union1d(controls.choices(each), controls.present[each]) for each in devices.tolist()]

    def rounded(values: Floats, threshold: float) -> tuple[float, ...]:
        places = (
            np.interp(value, own, np.arange(len(own))) for value, own in zip(values, choices, strict=True)
        )
        return tuple(own[int(place + 1 - threshold)] for place, own in zip(places, choices, strict=True))

    points = [rounded(relaxed, threshold) for threshold in _THRESHOLDS]
    points += [rounded(last + step * (relaxed - last), 0.5) for step in _STEPS]
    # With no preference for up or down, each device also goes to the next position away from where it is.
    rising = relaxed > controls.present[devices]
    points.append(tuple(np.where(rising, points[1], points[len(_THRESHOLDS) - 1])))
    return [np.array(each) for each in dict.fromkeys(points)]


def evaluate(
    _grid: Grid, problem: ActionProblem, low: Floats, high: Floats, start: IpoptSolution, seconds: float
) -> CheckedSettings | None:
    """The task of one trial point: the best of the controls that are left between `low` and `high`."""
    if (low == high).all():
        return problem.judge(low)
    deadline = Deadline.after(seconds)
    found = problem.relax(low, high, problem.size_price, start, deadline)
    return _rounded(problem, found, low, high, deadline) if found else None


def _rounded(
    problem: ActionProblem, found: ContinuousSolution, low: Floats, high: Floats, deadline: Deadline
) -> CheckedSettings:
    """The last digit of a set point can cost more than the spare, so the MW may have to follow it."""
    verdict, aims = problem.judge(found.settings), problem.aims
    coarse = ~np.isin(problem.controls.kind, (ControlKind.GEN_MW, ControlKind.SHED)) & (low < high)
    spoilt = np.isinf(verdict.score) or (aims.broken(verdict.excess) & ~aims.broken(found.excess)).any()
    if spoilt and coarse.any() and (low < high)[~coarse].any():
        low, high = (np.where(coarse, verdict.settings, each) for each in (low, high))
        if again := problem.relax(low, high, problem.size_price, found.end, deadline):
            return min(verdict, problem.judge(again.settings), key=lambda each: each.score)
    return verdict


def on_positions(
    grid: Grid,
    problem: ActionProblem,
    low: Floats,
    high: Floats,
    start: IpoptSolution,
    deadline: Deadline,
    tasks: TaskMap,
) -> list[CheckedSettings]:
    """The verdict on each point that was tried with the controls between `low` and `high`."""
    controls, low, high = problem.controls, low.copy(), high.copy()
    verdicts: list[CheckedSettings] = []
    tried: set[bytes] = set()
    last = controls.present
    for _ in range(_MOST_ROUNDS):
        if (relaxed := problem.relax(low, high, problem.size_price, start, deadline)) is None:
            break
        devices, start = np.flatnonzero(controls.discrete & (low < high)), relaxed.end
        if not len(devices):
            verdicts.append(_rounded(problem, relaxed, low, high, deadline))
            break
        arguments = []
        for point in trial_points(controls, devices, relaxed.settings[devices], last[devices]):
            least, most = low.copy(), high.copy()
            least[devices] = most[devices] = point
            if least.tobytes() not in tried:
                tried.add(least.tobytes())
                arguments.append((problem, least, most, start, deadline.left_s))
        verdicts += filter(None, tasks(evaluate, grid, arguments))
        if not verdicts or len(devices) < 2:
            break
        last = min(verdicts, key=lambda each: each.score).settings
        gap = (np.abs(last - relaxed.settings) / problem.size)[devices]
        nearest = devices[np.argsort(gap, kind="stable")[: len(devices) // 2]]
        low[nearest] = high[nearest] = last[nearest]
    return verdicts
