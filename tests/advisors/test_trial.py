import numpy as np

from gridmargin.advisors.redispatch import Redispatch
from gridmargin.advisors.trial import try_change
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid


def test_normals_and_predictions_match_finite_differences():
    state = PowerFlow(
        matpower_grid("case24_ieee_rts"), q_limits=False
    ).solve()  # three units at its reference
    redispatch = Redispatch(state.operation.grid)
    step = np.random.default_rng(0).normal(0, 1e-4, len(state.grid.gens.ids))
    start, up, down = (try_change(redispatch, sign * step, state) for sign in (0, 1, -1))
    difference = (up.margin - down.margin) / 2
    assert np.abs(difference[-2:]).min() > 1e-5
    np.testing.assert_allclose(start.predict(step) - start.margin, difference, atol=1e-8)
    np.testing.assert_allclose(start.normals(np.arange(len(difference))) @ step, difference, atol=1e-8)
