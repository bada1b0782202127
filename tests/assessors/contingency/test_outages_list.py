"""Users' lists of outages."""

import pytest

from gridmargin.assessors import ContingencyAssessor, load_outages
from gridmargin.assessors.contingency import outage_list
from gridmargin.powerflow import PowerFlow
from tests.support.cases import matpower_grid
from tests.support.small_case import refusal

TOWER = ("branch:4-7-1", "branch:4-9-1")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "outages.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_outages(path, matpower_grid("case14"))

    return read


def test_a_list_is_assessed_under_its_own_names(read):
    outages = read("# Winter\nbranch:1-5-1\n\nNorth tower, branch:4-7-1, branch:4-9-1\ngen:2-1 load:3-1\n")
    grid = matpower_grid("case14")
    state, assessor = PowerFlow(grid).solve(), ContingencyAssessor(grid)
    outcomes = assessor.assess(state, outages).outcomes
    assert [each.element for each in outcomes] == ["branch:1-5-1", "North tower", "gen:2-1 + load:3-1"]
    assert outcomes[1].min_vm == assessor.assess(state, [TOWER]).outcomes[0].min_vm


@pytest.mark.parametrize(
    "content",
    [
        "Tür;branch:4-7-1;branch:4-9-1;;\r\n;;;;\r\n",
        "name,element 1,element 2\nTür,branch:4-7-1,branch:4-9-1\n".encode("utf-16"),
        'sep=,\n"Tür","branch:4-7-1, branch:4-9-1"'.encode("cp1252"),
        "\ufeff Tür \tBranch: 4-7-1 + branch:4–9–1  # shared tower, since 2019",
        "Winter study\n\nElement,Checked,Name,Also\nbranch:4-7-1,yes,Tür,branch:4-9-1",
        "Tür | branch:4-7-1 | branch:4-9-1 | branch:4-7-1",
        "Tu\u0308r,branch:4-7-1,branch:4-9-1",
        "\x1b[32mTür\x1b[0m,branch:4-7-1,branch:4-9-1",
        "```csv\nTür,branch:4-7-1,branch:4-9-1\n```\n",
        'Tür,"branch:4-7-1 # north\nbranch:4-9-1\n"\r\n',
        "Remark;Name;Element;Element\nold, but in use;Tür;branch:4-7-1;branch:4-9-1",
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(read, content):
    assert [(each.name, each.elements) for each in read(content)] == [("Tür", TOWER)]


def test_every_bad_line_is_named_with_a_suggestion(read):
    lines = ["branch:1-2-1", "branch:7-4-1", "brnach:4-7-1, branch:4-9-1", "4-7-1, gen:2-1", "Tower, gen:2-2"]
    problems = refusal(read, "\n".join(lines))
    assert [line for line, _ in problems] == [2, 3, 4, 5]
    for (_, cause), meant in zip(problems, [TOWER[0]] * 3 + ["gen:2-1"], strict=True):
        assert f"did you mean {meant}?" in cause


def test_a_line_break_in_a_cell_is_a_space_and_later_lines_keep_their_numbers(read):
    first = '"North\nold\xa0tower",branch:4-7-1\n'
    assert [each.name for each in read(first)] == ["North old tower"]
    assert [line for line, _ in refusal(read, first + "gen:2-2")] == [3]
    assert [line for line, _ in refusal(read, 'mixed;marks,"x\ny"')] == [1]


def test_two_outages_cannot_share_a_name(read):
    [(line, cause)] = refusal(read, "Tower, branch:4-7-1\nTower, branch:4-9-1")
    assert line == 2
    assert "line 1 has that name too" in cause


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("# nothing yet\n", "has no outage"),
        ("Tower, # to do", "has no element"),
        (b"PK\x03\x04", "save the list as CSV"),
        ("x" * 30_000, "the line is over the limit"),
        ("\n" * 600_000, "over the limit of 500,000 lines"),
        ("bus:0\n" * 1000, "another grid"),
    ],
    ids=range(6),
)
def test_a_list_that_cannot_be_used_is_refused(read, content, cause):
    assert cause in refusal(read, content)[-1][1]


def test_a_file_over_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(outage_list, "MAX_BYTES", 100)
    assert "larger than the limit" in refusal(read, "branch:1-2-1\n" * 10)[0][1]
