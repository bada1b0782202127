"""Each breaker of the double-busbar grid in turn: opened and shown so, and made to lie both ways."""

from dataclasses import dataclass

from gridmargin.assessors import BoundaryAssessor
from gridmargin.estimators import StateEstimator
from gridmargin.grid.formats.point_file import build_points
from gridmargin.simulator.metering import starter_rows
from tests.support.substations import Bay, Plant, control_centre_rows, model, mrid

LOADED_MVA = 10.0  # ten sigmas
POINT_LISTS = {
    "init": starter_rows,
    "busbar voltages only": control_centre_rows,
}


@dataclass(frozen=True)
class Outcome:
    """`case` is "true", "shows open" or "shows closed"."""

    case: str
    bay: Bay
    converged: bool
    named: bool  # this breaker and no other, alone or among its alternatives
    suspects: tuple
    rejected: tuple
    loading_error: float  # the largest, in points
    false_violations: tuple


def try_breakers(point_list, bays=slice(None)):
    """An outcome for each case of these bays. A third start cold, and the rest from the whole grid."""
    plant, grid = Plant(), model()
    points, assessor = build_points(grid, POINT_LISTS[point_list](grid)), BoundaryAssessor(grid)
    whole, flows = plant.read(grid, points), {bay: plant.flow_mva(bay.breaker) for bay in plant.bays[bays]}

    running = StateEstimator(grid, points)

    def outcome(case, bay, warm):
        plant.lies = set() if case == "true" else {bay.breaker}
        estimator = running if warm else StateEstimator(grid, points)
        if warm:
            back = estimator.update(whole)
            assert (back.status, back.suspect_switches, back.suspect_branches) == ("converged", (), ()), bay
        return _judged(case, bay, estimator.update(plant.read(grid, points)), plant, assessor)

    for number, bay in enumerate(flows):
        if abs(flows[bay]) >= LOADED_MVA:
            yield outcome("shows open", bay, number % 3 != 0)
    for number, bay in enumerate(flows):
        plant.set([bay.breaker], closed=False)
        assert plant.solve(), bay
        yield outcome("true", bay, number % 3 != 0)
        if abs(flows[bay]) >= LOADED_MVA:
            yield outcome("shows closed", bay, number % 3 != 1)
        plant.set([bay.breaker], closed=True)


def _judged(case, bay, estimate, plant, assessor):
    if estimate.status != "converged":
        return Outcome(case, bay, False, False, (), (), float("inf"), ())
    truth, found = plant.loadings_pct(), estimate.suspect_switches
    named = len(found) == 1 and f"switch:{mrid(bay.breaker)}" in (found[0].element, *found[0].alternatives)

    def is_false(violation):
        """Not within the noise of being true."""
        if violation.kind == "thermal":
            return truth[violation.element] < 99
        return violation.kind.startswith("voltage") and abs(plant.vm(violation.element) - 1) < 0.095

    return Outcome(
        case,
        bay,
        True,
        named,
        suspects=tuple(each.name for each in (*found, *estimate.suspect_branches)),
        rejected=(*(each.point for each in estimate.rejected), *estimate.unexpected_injections),
        loading_error=max(abs(each.loading_pct - truth[each.id]) for each in estimate.branches),
        false_violations=tuple(
            each.name for each in assessor.assess(estimate, 1).violations if is_false(each)
        ),
    )
