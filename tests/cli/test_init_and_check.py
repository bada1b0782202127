import shutil
from pathlib import Path

import pytest

from tests.support.cases import matpower_path
from tests.support.raw_cases import raw_text

PDC = '\n[[source]]\nname = "pdc"\nprotocol = "c37118"\nhost = "127.0.0.1"\nport = 4712\n'
HEADER = "point,kind,element,end,sigma,unit,source,address\n"


def configure(cli, points, more=PDC):
    assert cli("init", matpower_path("case9")).code == 0
    Path("points.csv").write_text(HEADER + points)
    config = Path("gridmargin.toml")
    config.write_text(config.read_text() + more)
    return config


@pytest.mark.parametrize(
    "text",
    [
        matpower_path("case14").read_text(),
        raw_text(branch="1,2,'1',0.01,0.08\n2,3,'1',0,0\n3,4,'1',0.01,0.08"),
        matpower_path("case300").read_text(),
    ],
    ids=["no base kV", "zero impedance", "case300"],
)
def test_what_init_writes_passes_check(cli, text):
    Path('my "grid" é.txt').write_text(text)
    assert cli("init", 'my "grid" é.txt', "--dir", "site").code == 0
    result = cli("check", "site/gridmargin.toml", "--json")
    assert (result.code, result.json["observable"]) == (0, True)
    assert not [each for each in result.json["warnings"] if "points.csv" in each]


def test_a_folder_with_its_grid_inside_can_move(cli):
    Path("a").mkdir()
    shutil.copy(matpower_path("case9"), "a")
    cli("init", "a/case9.m", "--dir", "a")
    Path("a").rename("b")
    assert "Every energised bus is observable" in cli("check", "b/gridmargin.toml").out


@pytest.mark.parametrize("name", ["gridmargin.toml", "points.csv"])
def test_init_never_overwrites(cli, name):
    Path(name).write_text("mine")
    assert cli("init", matpower_path("case9")).refuses(name, "exists")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {name: "mine"}


def test_check_lists_the_problems_of_every_file_and_stage_at_once(cli):
    points = "A,vm,bus:99,,,,,\nB,volts,bus:1,,,,,\nC,vm,bus:1,,,,pcd,S/V\nD,vm,bus:2,,,,pdc,nowhere\n"
    config = configure(cli, points, PDC + "idd = 3\n")
    result = cli("check", config, "--json")
    assert (result.code, result.json["status"]) == (2, "invalid")
    places = [(Path(each["path"]).name, each["line"]) for each in result.json["problems"]]
    assert places == [
        (config.name, config.read_text().count("\n")),
        *(("points.csv", n) for n in (2, 3, 4, 5)),
    ]
    assert result.err.count("\n") == 5 and "did you mean pdc?" in result.err


def test_check_names_what_is_unobservable_and_what_is_critical(cli):
    config = configure(cli, "V,vm,bus:1,,,,,\nP,p,branch:1-4-1,from,,,,\nQ,q,branch:1-4-1,from,,,,\n", "")
    result = cli("check", config, "--json").json
    assert set(result["unobservable_buses"]) == {f"bus:{n}" for n in (2, 3, 5, 6, 7, 8, 9)}
    assert "P" in result["critical_points"]
    assert "Not observable: 7 buses" in cli("check", config).out


@pytest.mark.parametrize(
    ("points", "warning"),
    [
        ("A,vm,bus:1,,,,pdc,S/V", "the unit is pu with no scale"),
        ("A,vm,bus:1,,,kV,pdc,S/V", "the unit is kV with no scale"),
        ("A,im,branch:1-4-1,from,,kA,pdc,S/I", "in amperes"),
        ("A,vm,bus:1,,,,,1/4001", "no source"),
        ("A,vm,bus:1,,0.004,kV,,", "sigma is in the point's unit"),
        ("A,vm,bus:1,,,V-ln,pdc,S/V\nB,vm,bus:2,,,V-ln,pdc,S/V", "same address"),
        ("A,vm,bus:1,,,V-ln,pdc,S/V\nB,va,bus:1,,,,pdc,S/V", None),
    ],
)
def test_check_warns_of_likely_slips(cli, points, warning):
    result = cli("check", configure(cli, points + "\n"), "--json")
    slips = [each for each in result.json["warnings"] if "points.csv, line" in each]
    assert result.code == 0 and [warning in each for each in slips] == ([True] if warning else [])


def test_init_takes_a_names_table_and_check_goes_by_its_names(cli):
    Path("names.csv").write_text("element,name\nbus:1,Abel\nbus:4,Adams\nbus:5,Adler\nbus:6,Adler\n")
    assert cli("init", matpower_path("case9"), "--names", "names.csv").code == 0
    assert 'names = "names.csv"' in Path("gridmargin.toml").read_text()
    assert "BRANCH_1-4-1_MW,p,branch:1-4-1,Abel-Adams 1,from" in Path("points.csv").read_text("ascii")
    Path("points.csv").write_text(HEADER + "V,vm,bus:Adler\nT,position,branch:1-4-1\nW,vm,bus:Adms\n")
    twice, stepless, misspelt = (each["cause"] for each in cli("check", "--json").json["problems"])
    assert "bus:5" in twice and "bus:6" in twice
    assert "'Abel–Adams 1' has no table of positions" in stepless
    assert "did you mean" in misspelt and "Adams" in misspelt
    Path("points.csv").write_text(HEADER + "V,vm,bus:Abel\nP,p,branch:1-4-1,from\nQ,q,branch:1-4-1,from\n")
    assert "Adler" in cli("check").out.partition("Not observable")[2]


def test_check_names_the_points_in_a_loop_of_switches(cli):
    switches = "mpc.switch = [4 5 0 0 1 0 1; 4 5 0 0 1 0 1; 7 8 0 0 1 0 1];"
    Path("ring.m").write_text(matpower_path("case9").read_text() + switches)
    assert cli("init", "ring.m").code == 0
    assert cli("check", "--json").json["unused_points"] == []
    with Path("points.csv").open("a") as points:
        points.write("RING,p,switch:4-5-1\n")
    assert "1 point cannot be used with the switches as the grid file has them: RING." in cli("check").out


def test_check_names_an_island_with_no_solution_and_checks_the_rest(cli):
    assert cli("init", Path(__file__).parents[1] / "fixtures" / "faults" / "dead_island.raw").code == 0
    result = cli("check", "--json").json
    assert result["observable"] and any("has no power-flow solution" in each for each in result["warnings"])
