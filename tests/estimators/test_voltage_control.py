"""Which units are at a reactive limit, against PYPOWER's power flow."""

import numpy as np
import pytest
from pypower.idx_gen import QMAX, VG

from gridmargin.estimators import StateEstimator
from tests.support.cases import matpower_grid
from tests.support.field_plant import FieldPlant
from tests.support.telemetry import noisy, scada_rows


def exact_plant(case):
    return FieldPlant(case, 0, severity=0, rows=scada_rows(matpower_grid(case)))


def stopped_in(estimator, plant, rng, frames):
    """By frame and generator."""
    scans = (noisy(plant.truth(), plant.points, rng) for _ in range(frames))
    return np.array([~estimator.update(scan).operation.holding[plant.grid.gens.bus] for scan in scans])


def true_mvar(plant):
    """Of each generator, where it is alone at its bus."""
    grid, positions = plant.grid, plant.points.names.positions
    injected = plant.truth()[[positions[f"q {bus}"] for bus in grid.buses.ids]]
    return (injected + np.bincount(grid.loads.bus, grid.loads.q_mvar, len(injected)))[grid.gens.bus]


def true_reserve_mvar(plant):
    gens, q_mvar = plant.grid.gens, true_mvar(plant)
    return np.where(
        plant.grid.buses.kind[gens.bus] == 3,
        np.inf,
        np.minimum(gens.q_max_mvar - q_mvar, q_mvar - gens.q_min_mvar),
    )


@pytest.mark.parametrize(("case", "changes"), [("case118", 10), ("case300", 16)])
def test_noise_neither_stops_a_unit_that_has_a_reserve_nor_releases_one_that_has_none(case, changes):
    plant = exact_plant(case)
    stopped = stopped_in(StateEstimator(plant.grid, plant.points), plant, np.random.default_rng(2), 200)
    reserve = true_reserve_mvar(plant)
    assert np.count_nonzero(stopped[1:] != stopped[:-1]) < changes
    assert stopped[50:, reserve < 1e-4].all()
    assert not stopped[50:, reserve > 1.5].any()


@pytest.mark.parametrize("case", ["case118", pytest.param("case300", marks=pytest.mark.slow)])
def test_units_at_a_limit_are_found_where_the_true_set_points_are_not_the_files(case):
    plant, rng = exact_plant(case), np.random.default_rng(3)
    plant.case["gen"][:, VG] += rng.normal(0, 0.005, len(plant.grid.gens.ids))
    stopped = stopped_in(StateEstimator(plant.grid, plant.solve().points), plant, rng, 50)[-1]
    reserve = true_reserve_mvar(plant)
    assert stopped[reserve < 1e-4].all()
    assert not stopped[reserve > 2 + 0.03 * np.abs(true_mvar(plant))].any()


def test_a_unit_is_stopped_at_once_and_is_released_when_it_regains_a_small_reserve():
    plant, rng = exact_plant("case118"), np.random.default_rng(4)
    estimator, unit = StateEstimator(plant.grid, plant.points), plant.grid.gens.ids.positions["gen:103-1"]
    limit, set_point = plant.case["gen"][unit, [QMAX, VG]]
    at_limit = plant.vm[plant.grid.gens.bus[unit]]
    assert true_mvar(plant)[unit] == pytest.approx(limit)
    assert stopped_in(estimator, plant, rng, 30)[:, unit].all()

    plant.case["gen"][unit, VG] = at_limit - 0.001  # the file's is still well above the voltage
    assert 2 < true_reserve_mvar(plant.solve())[unit] < 5
    assert not stopped_in(estimator, plant, rng, 60)[-10:, unit].any()

    plant.case["gen"][unit, VG] = at_limit - 0.01
    assert not stopped_in(estimator, plant.solve(), rng, 10)[:, unit].any()
    plant.case["gen"][unit, VG] = set_point
    assert stopped_in(estimator, plant.solve(), rng, 3)[:, unit].all()
