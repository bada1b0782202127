"""The estimator under field conditions, with no sigma given. PYPOWER is the plant.

Arguments: any of `scan`, `day` and `speed`; all of them by default.
"""

import sys
from collections.abc import Iterator
from functools import partial
from statistics import median
from time import process_time

import numpy as np

from benchmarks.timing import milliseconds
from gridmargin.estimators import StateEstimator
from tests.support import field_scores as scores
from tests.support.field_plant import FieldPlant

_GRIDS = ("case_ACTIVSg500", "case_ACTIVSg2000", "case2869pegase")
_SEVERITIES = (1.0, 2.0)
_SCAN_SEEDS, _DAY_SEEDS = range(11, 16), range(11, 14)
_GROSS_ERRORS, _OUTAGES, _WARM_FRAMES = 20, 15, 200


def _table(*headings: str) -> None:
    print(f"\n| Grid | Errors | {' | '.join(headings)} |\n" + "| --- " * (len(headings) + 2) + "|")


def _short(name: str) -> str:
    return name.removeprefix("case_")


def _cases() -> Iterator[tuple[str, float, str]]:
    for severity in _SEVERITIES:
        yield from ((name, severity, f"| {_short(name)} | {severity:g}× |") for name in _GRIDS)


def _span(values: list[float]) -> str:
    return f"{min(values):.1f} to {max(values):.1f}"


def one_scan() -> None:
    """Each seed is another plant. Gross errors are planted in a second scan, for a second estimator."""
    _table(
        "Good points blamed",
        "Gross errors named",
        "Worst loading error",
        "Intervals hold, %",
        "Wrong taps named",
        "Others",
        "Seconds",
    )
    for name, severity, row in _cases():
        counts, others, loadings, holds, seconds = np.zeros(5, int), [], [], [], []
        for seed in _SCAN_SEEDS:
            plant, start = FieldPlant(name, seed, severity=severity), process_time()
            estimate = StateEstimator(plant.grid, plant.points).update(plant.scan())
            seconds.append(process_time() - start)
            values, bad = scores.with_gross_errors(plant, np.random.default_rng(seed), _GROSS_ERRORS)
            rejected = {
                each.point for each in StateEstimator(plant.grid, plant.points).update(values).rejected
            }
            taps, wrong = scores.named(estimate, "tap"), plant.wrong_taps.keys()
            counts += len(estimate.rejected), len(values), len(rejected & bad), len(taps & wrong), len(wrong)
            others.append(
                sum(each.element not in wrong | plant.wrong_shunts.keys() for each in estimate.model_findings)
            )
            loadings.append(scores.loading_error(estimate, plant.loading_pct))
            holds.append(scores.intervals_hold(estimate, plant))
        blamed, points, found, taps_named, wrong_taps = counts
        held = ", ".join(f"{100 * each:.0f}" for each in np.mean(holds, axis=0))
        print(
            f"{row} {blamed} of {points:,} | {found} of {_GROSS_ERRORS * len(_SCAN_SEEDS)}"
            f" | {_span(loadings)} | {held}"
            f" | {taps_named} of {wrong_taps} | at most {max(others)} | {median(seconds):.1f} |",
            flush=True,
        )


def a_day() -> None:
    """One of the 15 busiest meshed lines has a reactance that is 30 % too large. Each of them then trips."""
    _table(
        "Taps named: revealed, all",
        "Shunts named: revealed, all",
        "Reactance named",
        "Others",
        "Loading error after outages: median, worst",
        "Intervals hold, %",
    )
    for name, severity, row in _cases():
        counts, others, errors, holds = np.zeros(9, int), [], [], []
        for seed in _DAY_SEEDS:
            plant = FieldPlant(name, seed, severity=severity)
            lines = scores.busiest_meshed_lines(plant, _OUTAGES)
            line = np.random.default_rng(seed).choice(lines)
            scores.make_reactance_wrong(plant, line)
            try:
                *_, estimate = scores.play_day(plant, StateEstimator(plant.grid, plant.points))
            except AssertionError as error:
                print(f"{name}, seed {seed}: {error}", file=sys.stderr)
                continue
            taps, shunts = scores.named(estimate, "tap"), scores.named(estimate, "b_mvar")
            sets = (
                scores.revealed_taps(plant, severity),
                set(plant.wrong_taps),
                scores.revealed_shunts(plant, severity),
                set(plant.wrong_shunts),
            )
            found = [count for wrong in sets for count in (len((taps | shunts) & wrong), len(wrong))]
            counts += *found, plant.grid.branches.ids[line] in scores.named(estimate, "x_pu")
            wrong = sets[1] | sets[3] | {plant.grid.branches.ids[line]}
            others.append(sum(each.element not in wrong for each in estimate.model_findings))
            errors += scores.outage_errors(estimate, plant, lines).tolist()
            holds.append(scores.intervals_hold(estimate, plant))
        held = ", ".join(f"{100 * each:.0f}" for each in np.mean(holds, axis=0))
        print(
            row + " {} of {}, {} of {} | {} of {}, {} of {} | {}".format(*counts),
            f"of {len(others)} | at most {max(others)} | {median(errors):.1f}, {max(errors):.1f} | {held} |",
            flush=True,
        )


def speed() -> None:
    """Warm frames in turn with those of an exact model: the same points, and one that does not learn."""
    _table("Warm frame, ms", "On an exact model", "Ratio of the means")
    for name in _GRIDS:
        plants = FieldPlant(name, 11), FieldPlant(name, 11, severity=0)
        estimators = [StateEstimator(each.grid, each.points, learn=each is plants[0]) for each in plants]
        times = [
            [
                milliseconds(partial(estimator.update, plant.scan()))
                for plant, estimator in zip(plants, estimators, strict=True)
            ]
            for _ in range(1 + _WARM_FRAMES)
        ]
        field, exact = np.mean(times[1:], axis=0)
        print(
            f"| {_short(name)} | 1× | {field:.2f} | {exact:.2f} | {field / exact:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"scan": one_scan, "day": a_day, "speed": speed}
    if set(sys.argv[1:]) - parts.keys():
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
