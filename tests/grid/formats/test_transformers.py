"""A transformer at its nominal ratio is still known as one, whatever the file's format."""

import numpy as np
import pypowsybl
import pytest
from pypower.idx_brch import TAP

from gridmargin.grid import load_grid
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import matpower_case
from tests.support.raw_cases import raw_text


def test_a_matpower_branch_with_any_ratio_is_a_transformer():
    ratio = matpower_case("case39")["branch"][:, TAP]
    assert (ratio == 1).any()
    assert matpower_grid("case39").transformers.tolist() == np.flatnonzero(ratio).tolist()


def test_a_raw_files_transformer_records_are_its_transformers(tmp_path):
    (tmp_path / "town.raw").write_text(raw_text(transformer="2,3,0\n0,0.1\n1\n1"))
    grid = load_grid(tmp_path / "town.raw")
    assert [grid.branches.ids[each] for each in grid.transformers] == ["branch:2-3-1"]
    assert len(grid.branches.ids) > 1 and (grid.branches.tap == 1).all()


@pytest.mark.parametrize("example", ["create_ieee14", "create_micro_grid_be_network"])
def test_each_winding_of_an_iidm_transformer_is_one(tmp_path, example):
    network = getattr(pypowsybl.network, example)()
    network.save(tmp_path / "grid.xiidm", format="XIIDM")
    windings = len(network.get_2_windings_transformers()) + 3 * len(network.get_3_windings_transformers())
    assert len(load_grid(tmp_path / "grid.xiidm").transformers) == windings > 0
