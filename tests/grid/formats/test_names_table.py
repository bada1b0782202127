"""The user's table of names."""

import openpyxl
import pytest

from gridmargin.grid import load_grid, load_points
from gridmargin.grid.directory import Label
from gridmargin.grid.points import Table
from tests.support.small_case import CASE, refusal

TABLE = """element,name,substation,area,latitude,longitude
bus:1,Abel,Abel Park,North,33.396,-113.836
bus:Old Adams,Adams,,,NaN,n/a
gen:1-2,"Big ""B"", east",,,,
"""


@pytest.fixture
def load(tmp_path):
    case, path = tmp_path / "small.m", tmp_path / "names.csv"
    case.write_text(CASE + "mpc.bus_name = {'Old Abel'; 'Old Adams'; 'Adler'; 'Aiken'};")

    def read(table, encoding="utf-8"):
        if isinstance(table, str):
            path.write_text(table, encoding)
        else:
            table.save(path)
        return load_grid(case, names=path)

    return read


def test_the_table_overrides_the_file_and_made_names_follow(load):
    grid = load(TABLE)
    assert grid.names_of(Table.BRANCH) == ("Abel–Adams 1", "Abel–Adams 2", "Adams–Adler 1", "Adler–Aiken 1")
    assert grid.label_of("gen:1-2") == Label(
        'Big "B", east', "Abel Park", "230 kV", "North", 33.396, -113.836
    )
    assert grid.label_of("bus:20").area == "1"  # an empty cell leaves the file's


def test_a_point_list_may_use_the_new_names(load, tmp_path):
    (tmp_path / "points.csv").write_text("point,kind,element,end\nP,p,branch:Abel-Adams 2,to\n")
    points = load_points(tmp_path / "points.csv", load(TABLE))
    assert (points.table[0], points.element[0]) == (Table.BRANCH, 1)


def test_any_columns_will_do_beside_the_element(load):
    label = load("Fuel,Element,Voltage level\ngas,gen:1-1,East yard\n").label_of("gen:1-1")
    assert (label.name, label.fuel, label.voltage_level) == ("Old Abel unit 1", "gas", "East yard")


@pytest.mark.parametrize("place", ["33,396;-113,836", "33.396;-113.836", "33,396°;−113,836°"])
def test_a_spreadsheets_export_reads_like_a_clean_file(load, place):
    rows = [
        "Our stations",
        "",
        "Element;Name;Lat;Lon",
        "# a remark",
        "#bus:7;x",
        ";;;",
        f'bus:1;"A\u030a\nÖ";{place}',
    ]
    label = load("\n".join(rows), "utf-16").label_of("bus:1")
    assert (label.name, label.latitude, label.longitude) == ("Å Ö", 33.396, -113.836)


def test_a_workbook_gives_the_sheet_that_has_the_table(load):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["element", "name", "area", "latitude", "longitude"], ["bus:7", 1007, 2, 0, 12.5]):
        sheet.append(row)
    assert load(book).label_of("bus:7") == Label("1007", "", "115 kV", "2", 0, 12.5)


def test_every_problem_is_listed_at_once_with_its_line(load):
    rows = {
        "bus:2,Adams,,,,": "did you mean bus:",
        ",Nobody,,,,": "the element is empty",
        "bus:1,Other,,,,": "already on line 2",
        "bus:7,A\x1b[2J,,,,": "has a control character",
        f"bus:4,{'x' * 129},,,,": "over the limit of 128 characters",
        "gen:1-1,,,,113.8,33.4": "not in degrees from -90 to 90",
        "load:4-1,,,,north,3": "latitude 'north' is not a number",
        "load:20-1,,,,33.4,": "both its latitude and its longitude",
        "shunt:7-1,Bank,,,33,4,-113,8": "the row has 8 cells",
    }
    problems = refusal(load, TABLE + "\n".join(rows))
    assert [line for line, _ in problems] == list(range(5, 5 + len(rows)))
    assert [
        words for words, (_, cause) in zip(rows.values(), problems, strict=True) if words not in cause
    ] == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("bus:1,Abel\n", "it names the columns element and name"),
        ("name,area\nAbel,1\n", "no column named element"),
        ("element,owner\nbus:1,Us\n", "none of the columns name, substation"),
        ("element,name,subsation\nbus:1,A,B\n", "did you mean substation?"),
        ("element,name\n", "no elements under the header"),
        ('element,name\nbus:1,"Abel\nbus:20,Adams"\n', "is not closed in its own row"),
    ],
)
def test_a_file_that_is_no_names_table_is_refused_with_the_cause(load, text, words):
    assert words in refusal(load, text)[0][1]
