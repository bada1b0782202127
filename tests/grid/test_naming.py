"""What elements are called, and how a name finds its element."""

import math
import pickle
import random
from dataclasses import replace

import pytest

from gridmargin.grid import load_grid
from gridmargin.grid.directory import MAX_LABEL_CHARACTERS, Directory, Label
from gridmargin.grid.formats.draft import BranchRow, BusRow, Draft, GeneratorRow, SwitchRow
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.points import Table
from tests.support.cases import outside_path
from tests.support.small_case import CASE, read_case

EXTRAS = "mpc.switch = [1 20 0 0 0 0 1];\nmpc.dcline = [20 4 1 10 0 0 0 1 1 0 99 0 0 0 0 0 0];\n"
NAMED = CASE + EXTRAS + "mpc.bus_name = {'Abel'; 'Adams'; 'Adler'; 'Aiken'};"
MRID = "0a1b2c3d-0000-4000-8000-{:012d}".format


@pytest.fixture
def grid(tmp_path):
    return read_case(tmp_path, NAMED)


def labelled(grid, labels):
    return replace(grid, directory=grid.directory.with_labels(labels))


def refusal(grid, text, tables=tuple(Table)):
    with pytest.raises(ValueError) as caught:
        ElementIndex(grid).resolve(text, tables)
    return str(caught.value)


def stations():
    """Each yard has a busbar, a breaker Q1 and a node. A line joins two nodes, and a unit is at a third."""
    draft = Draft(100.0, opaque_ids=True)
    for yard, (station, kv) in enumerate([("Abel", 400), ("Adams", 400), ("Adams", 130)]):
        busbar, node = (draft.add_bus(BusRow(f"bus:{MRID(2 * yard + n)}", 1, kv)) for n in (0, 1))
        draft.labels[draft.buses[busbar].id] = Label("BB1", station)
        draft.labels[draft.buses[node].id] = Label(MRID(2 * yard + 1) if yard else "CN 17")
        draft.switches.append(SwitchRow(f"switch:{MRID(10 + yard)}", busbar, node, True))
        draft.name(draft.switches[-1].id, "Q1")
    draft.branches += [BranchRow(f"branch:{MRID(20 + n)}", 1, 3, 0, 0.1, True) for n in (0, 1)]
    draft.gens.append(GeneratorRow(f"gen:{MRID(30)}", 5, 5, 1.0, -9, 9))
    return draft.finish("stations")


def test_elements_are_named_after_their_buses(grid):
    assert [grid.names_of(table) for table in Table] == [
        ("Abel", "Adams", "Adler", "Aiken"),
        ("Abel–Adams 1", "Abel–Adams 2", "Adams–Adler 1", "Adler–Aiken 1"),
        ("Abel unit 1", "Abel unit 2"),
        ("Adams load 1", "Aiken load 1"),
        ("Adler shunt 1",),
        ("Abel–Adams switch 1",),
        ("Adams–Aiken DC link 1",),
    ]


def test_without_names_an_element_goes_by_its_id_and_other_text_stays_as_it_is(tmp_path, grid):
    bare = read_case(tmp_path)
    assert bare.name_of("branch:1-20-2") == bare.title_of("branch:1-20-2") == "branch:1-20-2"
    assert bare.label_of("branch:1-20-2").name == ""
    assert [grid.title_of(text) for text in ("corridor:North", "bus:99", "")] == [
        "corridor:North",
        "bus:99",
        "",
    ]
    partly = labelled(bare, {"bus:1": Label("Abel")})
    assert partly.names_of(Table.BRANCH)[1:3] == ("Abel–bus 20 2", "branch:20-7-1")


def test_a_label_takes_what_it_lacks_from_the_buses(grid):
    places = {
        "bus:20": Label("", "East", latitude=50, longitude=0),
        "bus:7": Label("", "West", "", "2", 51, -2),
    }
    grid = labelled(grid, places)
    assert grid.label_of("load:20-1") == Label("Adams load 1", "East", "230 kV", "1", 50, 0)
    assert grid.label_of("branch:20-7-1") == Label(
        "Adams–Adler 1", "East / West", "230/115 kV", "1 / 2", 50.5, -1
    )
    assert math.isnan(grid.label_of("bus:4").latitude) and grid.label_of("bus:4").voltage_level == ""


def test_on_a_node_breaker_model_titles_use_the_substation_and_never_an_mrid():
    grid = stations()
    assert grid.names_of(Table.SWITCH) == ("Q1",) * 3
    assert grid.titles_of(Table.SWITCH) == ("Q1 (Abel)", "Q1 (Adams, 400 kV)", "Q1 (Adams, 130 kV)")
    assert grid.titles_of(Table.BRANCH) == ("Abel–Adams 1", "Abel–Adams 2")
    assert grid.titles_of(Table.GEN) == ("Adams unit 1",)
    assert grid.titles_of(Table.BUS)[1::2] == ("CN 17", "Adams 400 kV node 1", "Adams 130 kV node 1")
    twins = labelled(grid, dict.fromkeys(grid.branches.ids, Label("L1")))
    assert twins.titles_of(Table.BRANCH) == ("L1 (Abel / Adams, no. 1)", "L1 (Abel / Adams, no. 2)")


def test_buses_of_one_name_are_told_apart_by_voltage_and_then_by_id(grid):
    grid = labelled(grid, dict.fromkeys(("bus:20", "bus:7"), Label("ABEL")))
    assert grid.titles_of(Table.BUS)[:3] == ("Abel (230 kV, bus:1)", "ABEL (230 kV, bus:20)", "ABEL (115 kV)")


def test_names_lose_control_characters_and_padding_and_have_a_limit(grid):
    hostile = {"bus:1": Label(" A\x1b[2Jb\x00e\u202el \n  1 "), "bus:20": Label("x" * 1000)}
    first, second = labelled(grid, hostile).names_of(Table.BUS)[:2]
    assert (first, len(second), second[-1]) == ("A[2Jbel 1", MAX_LABEL_CHARACTERS, "…")


def test_a_copy_in_a_worker_shares_the_names_unless_its_labels_differ(grid):
    size, titles = len(pickle.dumps(grid)), grid.titles_of(Table.BRANCH)
    assert len(pickle.dumps(grid)) == size
    assert pickle.loads(pickle.dumps(grid)).titles_of(Table.BRANCH) is titles
    assert replace(grid, directory=Directory()).titles_of(Table.BRANCH) == tuple(grid.branches.ids)


@pytest.mark.parametrize(
    "text", ["branch:Abel–Adams 2", "branch:abel-adams 2", "Branch: ABEL - Adams  2", "Abel—Adams 2"]
)
def test_a_name_serves_for_an_id_however_it_is_typed(grid, text):
    assert ElementIndex(grid).resolve(text, (Table.BRANCH, Table.GEN)) == "branch:1-20-2"


def test_an_id_wins_over_a_name(grid):
    grid = labelled(grid, {"bus:1": Label("20")})
    index = ElementIndex(grid)
    assert index.resolve("bus:20") == "bus:20"
    assert index.resolve(f"bus:{grid.title_of('bus:1')}") == "bus:1"


def test_a_name_that_is_not_unique_is_refused_with_its_candidates():
    grid = stations()
    index = ElementIndex(grid)
    assert (index.find("switch:q1"), index.candidates("switch:q1")) == (None, list(grid.switches.ids))
    assert refusal(grid, "switch:q1").endswith(
        "write one of: switch:Q1 (Abel); switch:Q1 (Adams, 400 kV); switch:Q1 (Adams, 130 kV)"
    )
    assert index.candidates("switch:Q2") == index.candidates("switch:Q1 (Abel)") == []


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("branch:Adams-Adlre 1", "did you mean branch:Adams–Adler 1 [branch:20-7-1]?"),
        ("branch:Adler-Adams 1", "branch:Adams–Adler 1 [branch:20-7-1]? Its buses are in that order"),
        ("branch:Abel-Adams", "branch:Abel–Adams 1 [branch:1-20-1] or branch:Abel–Adams 2 [branch:1-20-2]?"),
        ("line:Adams-Adler 1", "did you mean branch:Adams–Adler 1 [branch:20-7-1]?"),
        ("load:Aiken", "did you mean load:Aiken load 1 [load:4-1]?"),
        ("gen:Adler", "did you mean bus:Adler [bus:7]?"),
        ("branch:20-1-1", "did you mean branch:1-20-1? Its buses are in that order"),
        ("bus:Abel", "'bus:Abel' is a bus, where a branch or gen is needed"),
        ("branch:" + "x" * 100_000, "xxx…'"),
    ],
    ids=lambda text: text[:24],
)
def test_a_near_miss_gets_a_suggestion(grid, text, advice):
    assert refusal(grid, text, (Table.BRANCH, Table.GEN)).endswith(advice)


def test_a_substation_in_place_of_a_bus_gets_its_busbars_as_suggestions():
    assert "bus:BB1 (Adams, 400 kV)" in refusal(stations(), "bus:Adams", (Table.BUS,))


def assert_titles_find_their_elements(grid):
    index = ElementIndex(grid)
    for table in Table:
        for position, (element, title) in enumerate(
            zip(grid.ids_of(table), grid.titles_of(table), strict=True)
        ):
            text = element if title == element else f"{table.name.lower()}:{title}"
            assert index.find(text) == (table, position), text


def test_every_title_finds_its_element_whatever_the_names(grid):
    words = [
        "",
        "",
        "A",
        "a",
        "A-B",
        "A – B",
        "7",
        "1-20-1",
        "A (230 kV)",
        "A (S)",
        "A unit 1",
        "A–A 1",
        "bus:7",
    ]
    chance = random.Random(13)
    for each in (grid, stations()) * 100:
        ids = [element for table in Table for element in each.ids_of(table)]
        labels = {element: Label(chance.choice(words), chance.choice(["", "S", "A"])) for element in ids}
        assert_titles_find_their_elements(labelled(each, labels))


def test_every_title_in_the_public_node_breaker_files_finds_its_element():
    paths = sorted(outside_path("psse/powsybl").glob("*[nN]odeBreaker*.raw"))
    assert paths
    for path in paths:
        assert_titles_find_their_elements(load_grid(path))
