import numpy as np
import pytest
from scipy.io import loadmat, savemat

from gridmargin.grid import load_grid
from gridmargin.grid.formats.matpower.mat_file import read_mat
from tests.support.cases import matpower_grid, matpower_path
from tests.support.small_case import assert_same, refusal


@pytest.fixture(scope="module")
def case():
    from matpowercaseframes import CaseFrames

    frames = CaseFrames(str(matpower_path("case14")))
    tables = {name: getattr(frames, name).to_numpy() for name in ("bus", "gen", "branch", "gencost")}
    names = np.array(list(frames.bus_name), object)
    return {"version": "2", "baseMVA": np.uint8(100), "bus_name": names, **tables}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("structure", ["mpc", "winter", None])
def test_a_saved_case_reads_like_its_m_file(tmp_path, case, structure, compressed):
    savemat(tmp_path / "case.mat", {structure: case} if structure else case, do_compression=compressed)
    assert_same(load_grid(tmp_path / "case.mat"), matpower_grid("case14"))


@pytest.mark.parametrize("stored", [str, object], ids=["padded matrix", "cell array"])
def test_names_are_read_in_any_script(tmp_path, case, stored):
    names = ["Århus Øst", "Αθήνα", *(f"Bus {number}" for number in range(3, 15))]
    savemat(tmp_path / "case.mat", {"mpc": case | {"bus_name": np.array(names, stored)}})
    grid = load_grid(tmp_path / "case.mat")
    assert list(map(grid.name_of, grid.buses.ids)) == names


def test_files_that_matlab_wrote_read_as_scipy_reads_them():
    paths = sorted((matpower_path("case9").parents[1] / "lib" / "t").glob("soln9_*.mat"))
    assert paths
    for path in paths:
        theirs = loadmat(path)
        for name, field in read_mat(path.read_bytes(), path, 10**6).items():
            np.testing.assert_array_equal(field.value, theirs[name])


def test_a_fault_is_placed_by_table_and_row(tmp_path, case):
    gen = case["gen"].copy()
    gen[2, 0] = 99
    savemat(tmp_path / "case.mat", {"mpc": case | {"gen": gen}})
    cause = "mpc.gen row 3: GEN_BUS is 99: mpc.bus has no such bus"
    assert refusal(load_grid, tmp_path / "case.mat") == [(None, cause)]


def test_two_cases_a_cut_file_and_hdf5_are_each_refused_with_their_cause(tmp_path, case):
    path = tmp_path / "case.mat"
    savemat(path, {"winter": case, "summer": case})
    assert "several cases (winter, summer)" in refusal(load_grid, path)[0][1]
    path.write_bytes(path.read_bytes()[:-50])
    assert "cut short" in refusal(load_grid, path)[0][1]
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert "save it with -v7" in refusal(load_grid, path)[0][1]


def test_a_small_file_that_unpacks_to_a_large_one_is_refused(tmp_path):
    path = tmp_path / "case.mat"
    savemat(path, {"bus": np.zeros((500, 500))}, do_compression=True)
    assert "over the limit of 1 MB" in refusal(read_mat, path.read_bytes(), path, 10**6)[0][1]
