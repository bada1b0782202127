import io
import random

import numpy as np
import pytest
from scipy.io import savemat

from gridmargin.grid import InputError, load_grid
from gridmargin.grid.formats.point_file import load_snapshot
from tests.support.small_case import CASE, read_case

SNAPSHOT = """point;kind;element;end;sigma;unit;scale;value
Süd;vm;bus:1;;0,5;kV;;231,125
"I 12";im;branch:1-20-2;from;;kA;0,001;1.234,5
CB;status;gen:1-1;;;;;open
"""


def mutations(data, count):
    """Seeded damage: a few spans are deleted, repeated, or replaced by bytes that parsers care about."""
    chance = random.Random(1)
    marks = [bytes([mark]) for mark in b"\n\t ,;:.-+e09'\"[](){}=%^\x00\xff"] + [b"1e400", b"NaN", b"end"]
    for _ in range(count):
        damaged = bytearray(data)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(damaged))
            span = slice(at, at + chance.choice([0, 1, 1, 1, 9]))
            damaged[span] = chance.choice([b"", damaged[span] * 2, *chance.sample(marks, 4)])
        yield bytes(damaged)


def mat():
    data = io.BytesIO()
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]
    savemat(data, {"mpc": {"version": "2", "baseMVA": 100, "bus": bus, "gen": [], "branch": []}})
    return b"MATLAB 5.0".ljust(116) + data.getvalue()[116:]  # without the time of writing


STATEMENTS = "define_constants;\nif 1\n mpc.bus(2:end, [PD QD]) = sqrt(mpc.bus(2:end, [PD QD]))/2^3;\nend\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [(CASE + STATEMENTS).encode(), mat()], ids=["m", "mat"])
def test_a_damaged_case_gives_a_sound_grid_or_an_input_error(tmp_path, data):
    outcomes = set()
    for damaged in mutations(data, 400):
        (tmp_path / "case").write_bytes(damaged)
        try:
            grid = load_grid(tmp_path / "case")
        except InputError as error:
            outcomes.add("refused")
            assert all(problem.cause.isprintable() for problem in error.problems)
        else:
            outcomes.add("read")
            assert np.isfinite([*grid.branches.x, *grid.loads.p_mw, *grid.buses.vm]).all()
            assert len(set(grid.buses.ids)) == len(grid.buses.kind)
    assert outcomes == {"read", "refused"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [SNAPSHOT.encode(), SNAPSHOT.encode("utf-16")], ids=["utf-8", "utf-16"])
def test_a_damaged_snapshot_gives_sound_points_or_an_input_error(tmp_path, data):
    grid = read_case(tmp_path)
    outcomes = set()
    for damaged in mutations(data, 400):
        (tmp_path / "points").write_bytes(damaged)
        try:
            points, values = load_snapshot(tmp_path / "points", grid)
        except InputError as error:
            outcomes.add("refused")
            assert all(problem.cause.isprintable() for problem in error.problems)
        else:
            outcomes.add("read")
            assert len(set(points.names)) == len(values)
            assert (points.sigma > 0).all()
            assert not np.isinf(points.to_solver_units(values)).any()
    assert outcomes == {"read", "refused"}
