import json
from pathlib import Path

import numpy as np
import pytest

from gridmargin.advisors.opf.dc.opf import dc_opf
from gridmargin.advisors.opf.umbrella_set import load_umbrella, save_umbrella
from gridmargin.studies.umbrella import dc, discovery
from gridmargin.studies.umbrella.dc import dc_umbrella
from tests.support.pglib import pglib_grid
from tests.support.small_case import read_case, refusal
from tests.support.umbrellas import TWO_BUSES, names
from tests.support.whole_dc import Whole, edited, meshed_branches, whole_optimum, with_linear_costs

LINE_1, LINE_2 = "branch:1-2-1", "branch:1-2-2"


def covered(grid, found):
    return [each for each in meshed_branches(grid) if each not in found.unsecured] if found.secure else []


def test_the_papers_intact_example_keeps_two_of_eight(tmp_path):
    found = dc_umbrella(read_case(tmp_path, TWO_BUSES), secure=None)
    assert found.total == 8
    assert names(found) == {("active_high", "gen:2-1", None, None), ("thermal", LINE_1, None, "from")}


def test_the_papers_secure_example_gives_its_table_4_2(tmp_path):
    """But for generator 1's ramp of 20 MW, which the table lists: the other's 15 MW imply it."""
    found = dc_umbrella(read_case(tmp_path, TWO_BUSES), "corrective")
    expected = {("active_high", "gen:2-1", outage, None) for outage in (None, LINE_1, LINE_2)}
    expected |= {("thermal", LINE_2, LINE_1, "from"), ("thermal", LINE_1, LINE_2, "from")}
    expected |= {
        (kind, "gen:2-1", outage, None) for kind in ("ramp_up", "ramp_down") for outage in (LINE_1, LINE_2)
    }
    assert (found.total, names(found)) == (28, expected)


def test_one_of_two_constraints_that_are_the_same_stays(tmp_path):
    found = dc_umbrella(read_case(tmp_path, TWO_BUSES))
    assert sorted(each.kind for each in found.umbrella) == ["active_high", "thermal"]


@pytest.mark.parametrize(
    ("name", "secure", "load_range"),
    [
        ("case118_ieee", None, (0.9, 1.05)),
        ("case30_as", "preventive", (1, 1)),
        pytest.param("case24_ieee_rts__api", "preventive", (0.95, 1.02), marks=pytest.mark.slow),
        ("case5_pjm", "corrective", (0.7, 1.1)),
        pytest.param("case39_epri", "corrective", (1, 1), marks=pytest.mark.slow),
        pytest.param("case118_ieee", "preventive", (0.97, 1), marks=pytest.mark.slow),
    ],
)
def test_for_random_costs_and_loads_the_set_gives_the_optimum_of_all_constraints(name, secure, load_range):
    grid, random = pglib_grid(name), np.random.default_rng(1)
    found = dc_umbrella(grid, secure, load_range=load_range)
    outages, solved = covered(grid, found), 0
    assert len(found.umbrella) < 0.6 * found.total
    for _ in range(4):
        case = with_linear_costs(grid, random.normal(size=len(grid.gens.ids)))
        case = edited(case, "loads", p_mw=grid.loads.p_mw * random.choice(load_range, len(grid.loads.ids)))
        over_all, over_set = (whole_optimum(case, outages, found.ramp, keep) for keep in (None, names(found)))
        assert over_set == pytest.approx(over_all, abs=5e-3)
        solved += over_all is not None
    assert solved >= 3


@pytest.mark.parametrize("name", ["case30_as", "case39_epri"])
def test_a_constraint_is_kept_only_if_the_others_let_it_break(name, monkeypatch):
    grid = with_linear_costs(pglib_grid(name), np.zeros(len(pglib_grid(name).gens.ids)))
    found, write = dc_umbrella(grid), Whole.limit
    for lifted in names(found):

        def maximised(whole, name, terms, bound, lifted=lifted):
            if name == lifted:
                (room,) = whole.columns(1)
                whole.equal.append(([(room, 1), *terms], bound))
                whole.linear[room] = 1
            write(whole, name, terms, bound + (name == lifted))

        monkeypatch.setattr(Whole, "limit", maximised)
        assert (
            whole_optimum(grid, {each.outage for each in found.umbrella} - {None}, keep=names(found)) < -1e-4
        )


@pytest.mark.slow
def test_outages_of_generators_and_of_several_branches_are_covered():
    grid, random = pglib_grid("case24_ieee_rts__api"), np.random.default_rng(2)
    outages = ["gen:23-3", "branch:15-21-1 + branch:1-2-1", "branch:14-16-1"]
    for secure in ("preventive", "corrective"):
        found = dc_umbrella(grid, secure, [each.split(" + ") for each in outages])
        assert found.outages == 3
        for _ in range(3):
            case = with_linear_costs(grid, random.normal(size=len(grid.gens.ids)))
            over_set = whole_optimum(case, outages, found.ramp, names(found))
            assert over_set == pytest.approx(whole_optimum(case, outages, found.ramp), abs=5e-3)


def test_outages_studied_one_by_one_keep_more_and_say_so(monkeypatch):
    grid = pglib_grid("case5_pjm")
    together = dc_umbrella(grid, "corrective")
    monkeypatch.setattr(dc, "_MOST_JOINT_VARIABLES", 0)
    apart = dc_umbrella(grid, "corrective")
    assert names(together) < names(apart)
    assert together.total == apart.total
    assert {each.undecided for each in together.umbrella} == {False}
    assert {each.undecided for each in apart.umbrella} == {True}


@pytest.mark.slow
def test_the_set_does_not_depend_on_how_the_work_is_cut(monkeypatch):
    grid = pglib_grid("case118_ieee")
    whole = dc_umbrella(grid, load_range=(0.95, 1.05))
    monkeypatch.setattr(discovery, "_LEAST_PART", 20)
    monkeypatch.setattr(discovery, "_MOST_RAYS", 0)
    assert dc_umbrella(grid, load_range=(0.95, 1.05)) == whole


def test_an_empty_feasible_set_has_no_umbrella():
    found = dc_umbrella(pglib_grid("case5_pjm__sad"))
    assert (found.status, found.umbrella) == ("infeasible", ())


def test_a_starting_set_saves_rounds_and_a_wrong_one_changes_no_answer():
    grid = pglib_grid("case30_as")
    cold, start = dc_opf(grid, "preventive"), dc_umbrella(grid).umbrella
    stale = dc_umbrella(edited(grid, "loads", p_mw=0.6 * grid.loads.p_mw)).umbrella
    assert dc_opf(grid, "preventive", start=stale).objective == pytest.approx(cold.objective)
    grid = pglib_grid("case5_pjm")
    cold, warm = dc_opf(grid, "preventive"), dc_opf(grid, "preventive", start=dc_umbrella(grid).umbrella)
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.rounds < cold.rounds
    assert dc_opf(grid, "corrective", start=start).objective == pytest.approx(
        dc_opf(grid, "corrective").objective
    )


@pytest.fixture
def saved(tmp_path):
    grid = read_case(tmp_path, TWO_BUSES)
    found = dc_umbrella(grid, "corrective")
    save_umbrella(found, tmp_path / "set.json")
    return grid, found, tmp_path / "set.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_set_reads_back_in_any_encoding(saved, encoding):
    grid, found, path = saved
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert load_umbrella(path, grid) == found
    assert (LINE_1, LINE_2) in found.pairs()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"schema": 2}, "schema is '2'"),
        ({"status": "failed"}, "ended as failed"),
        ({"umbrella": [{"kind": "hot", "element": LINE_1}]}, "umbrella.0.kind"),
        ({"umbrella": [{"kind": "thermal", "element": "branch:7-8-1"}]}, "another grid"),
    ],
)
def test_an_unusable_set_is_refused_with_its_cause(saved, change, words):
    grid, _, path = saved
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert words in refusal(load_umbrella, path, grid)[0][1]


def test_a_set_that_is_cut_short_is_refused_with_its_line(saved):
    grid, _, path = saved
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:5]) + "}")
    assert refusal(load_umbrella, path, grid)[0][0] in (5, 6)


def test_a_file_of_version_1_still_opens_and_starts_the_opf(tmp_path):
    grid = read_case(tmp_path, TWO_BUSES)
    found = load_umbrella(Path(__file__).parents[2] / "fixtures" / "umbrella_v1.json", grid)
    assert (found.model, found.secure, found.ramp, found.total) == ("dc", "corrective", 0.1, 28)
    assert names(found) == names(dc_umbrella(grid, "corrective"))
    assert dc_opf(grid, "preventive", start=found.umbrella).outages == 2
