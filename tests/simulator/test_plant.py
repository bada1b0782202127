from dataclasses import replace

import numpy as np
import pytest

from gridmargin.estimators import StateEstimator
from gridmargin.grid.formats.point_file import build_points
from gridmargin.simulator.metering import scada_rows, starter_rows
from gridmargin.simulator.plant import NoSolutionError, Plant
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import changed
from tests.support.station import station


def plant_of(name, **options):
    grid = matpower_grid(name)
    points = build_points(grid, scada_rows(grid))
    return Plant(grid, points, **options), points


def test_the_noise_is_what_the_sigmas_say():
    grid, sigmas = matpower_grid("case300"), {"p": "1", "q": "1"}
    points = build_points(grid, [row | {"sigma": sigmas.get(row["kind"], "")} for row in scada_rows(grid)])
    plant = Plant(grid, points)
    plant.advance(77.0)
    estimate = StateEstimator(plant.grid, points, learn=False).update(plant.read(np.arange(len(points))))
    assert estimate.objective / estimate.degrees_of_freedom == pytest.approx(1, abs=0.15)
    assert np.abs(estimate.vm - plant.state.vm).max() < 0.01


def test_loads_drift_and_generators_follow_inside_their_limits():
    plant, _ = plant_of("case118", drift=0.05)
    start = plant.state.operation.grid
    plant.advance(100.0)
    now = plant.state.operation.grid
    assert 0.02 < np.abs(now.loads.p_mw / start.loads.p_mw - 1).max() <= 0.1
    assert np.count_nonzero(now.gens.p_mw != start.gens.p_mw) > 10
    assert ((now.gens.p_mw >= now.gens.p_min_mw) & (now.gens.p_mw <= now.gens.p_max_mw)).all()


def test_a_grid_with_no_solution_stands_still():
    plant, _ = plant_of("case9")
    state, loads = plant.state, plant.grid.loads
    plant.grid = replace(plant.grid, loads=replace(loads, p_mw=loads.p_mw * 20))
    with pytest.raises(NoSolutionError):
        plant.advance(1.0)
    assert plant.state is state


def test_an_island_with_no_solution_goes_dark_and_the_rest_goes_on():
    grid = station()
    points = build_points(grid, starter_rows(grid))
    plant, at = Plant(grid, points), points.names.positions
    assert np.isfinite(plant.read(np.arange(len(points)))).all()
    parted = changed(plant.grid, "switches", in_service={1: False})
    plant.grid = changed(parted, "loads", p_mw={0: 5000})
    plant.advance(1.0)
    values = plant.read(np.arange(len(points)))
    assert len(plant.state.unsolved_islands) == 1
    assert values[[at["BUS_3_KV"], at["BUS_5_KV"], at["LOAD_town_MW"]]] == pytest.approx([225, 0, 0], abs=8)
    assert (values[at["SWITCH_coupler_CB"]], values[at["BRANCH_transformer_POS"]]) == (0, -1)
