from dataclasses import replace

import numpy as np
import pytest

from gridmargin.advisors.controls.table import ControlKind, Mark, controls_of
from gridmargin.advisors.remedial.outage_margins import NO_PAIRS, OutageMargins, WatchedPairs
from gridmargin.advisors.remedial.redispatch import Redispatch
from gridmargin.advisors.remedial.trial import Trial
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid

EVERYTHING = (
    Mark(ControlKind.TAP, low=0.9, high=1.1),
    Mark(ControlKind.SHIFT, low=-20, high=20),
    Mark(ControlKind.SHUNT, low=-200, high=200),
    Mark(ControlKind.REACTANCE, low=0.001, high=1),
)


def start_of(grid, q_limits=False):
    state = PowerFlow(grid, q_limits).solve()
    controls = controls_of(state.operation.grid, EVERYTHING)
    return Trial(Redispatch(controls, state), controls.present, state, None)


def difference(start, step):
    redispatch = start.redispatch
    up, down = (start.at(start.settings + sign * step / redispatch.scale) for sign in (1, -1))
    return (up.margin - down.margin) / 2


@pytest.mark.parametrize("kind", ControlKind)
def test_normals_and_predictions_match_finite_differences(kind):
    grid = matpower_grid("case24_ieee_rts")  # three units at its reference
    start = start_of(replace(grid, loads=replace(grid.loads, admittance_mva=0.3 * grid.loads.p_mw + 0j)))
    outages = OutageMargins(start.state, None, False, 1)
    pairs = outages.named([("branch:15-21-1", "branch:15-21-2"), ("gen:18-1", "bus:3")])
    empty = WatchedPairs(outages, NO_PAIRS, np.zeros((0, len(start.change))))
    start = start.watching(empty.adding(pairs, start.state, start.redispatch))
    step = np.random.default_rng(0).normal(0, 1e-3, len(start.change)) * (
        start.redispatch.controls.kind == kind
    )
    expected = difference(start, step)
    assert len(pairs) == 3 and np.abs(expected).max() > 1e-5
    predicted, intact = start.predict(step) - start.margin, slice(start.first_pair)
    np.testing.assert_allclose(predicted[intact], expected[intact], atol=1e-7)
    np.testing.assert_allclose(predicted[-3:], expected[-3:], atol=2e-6)  # the sweep's tolerance is wider
    np.testing.assert_allclose(start.normals(np.arange(len(expected))) @ step, predicted, atol=1e-12)


def test_a_set_point_at_a_reactive_limit_counts_from_the_voltage_that_its_bus_has():
    start = start_of(matpower_grid("case118"), q_limits=True)
    redispatch, bus = start.redispatch, np.flatnonzero(start.state.at_limit > 0)[0]
    (control,) = redispatch.regulators.places[redispatch.regulators.target == bus]
    moves = redispatch.moves[np.flatnonzero(redispatch.moves.control == control)]
    assert moves.sign.tolist() == [-1]
    trial = start.at(redispatch.settings(moves, moves.least))
    assert trial.state.holding[bus] and trial.state.vm[bus] < start.state.vm[bus]
    np.testing.assert_allclose(start.predict(trial.change), trial.margin, atol=5e-5)
