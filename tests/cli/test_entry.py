import subprocess
import sys
from importlib.metadata import version

import pytest

from gridmargin.cli.output.terminal import printable, table
from tests.cli.processes import started
from tests.support.cases import matpower_path


def test_help_loads_nothing_heavy():
    code = "import sys; from gridmargin.cli.entry import invoke; invoke(['--help']); print(*sys.modules)"
    out = subprocess.run(
        [sys.executable, "-P", "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "recommend" in out
    assert not {"numpy", "scipy", "highspy", "aiomqtt", "gridmargin.grid"} & set(out.split())


def test_the_version_is_the_packages(cli):
    assert cli("--version").out == f"gridmargin {version('gridmargin')}\n"


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("bogus", "bogus"),
        ("powerflow", "GRID"),
        ("powerflow x.m --start warm", "--start"),
        ("boundaries x.m --count -1", "--count"),
        ("boundaries x.m --count 3 --all", "not both"),
        ("boundaries x.m --source gen:1-1", "--sink"),
        ("recommend x.m --margin-mw nan", "--margin-mw"),
        ("recommend x.m --bogus", "--bogus"),
        ("probe modbus 127.0.0.1:1", "modbus"),
        ("probe dnp3 nowhere", "HOST:PORT"),
        ("probe dnp3 127.0.0.1:70000", "HOST:PORT"),
        ("probe iec104 127.0.0.1:1 --master 2", "--master"),
        ("powerflow absent.m --json", "absent.m"),
        ("check absent.toml", "absent.toml"),
        ("simulate", "gridmargin.toml"),
        ("replay absent.toml", "absent.toml"),
    ],
)
def test_bad_arguments_get_one_message(cli, arguments, word):
    assert cli(*arguments.split()).refuses(word)


def test_a_reader_that_leaves_early_causes_no_noise():
    with started("powerflow", matpower_path("case9241pegase"), "--no-q-limits", "--all") as process:
        assert process.stdout.readline().startswith("bus")
        process.stdout.close()
        assert (process.wait(), process.stderr.read()) == (0, "")


def test_names_stay_text():
    assert printable("[red]A\x1b[2J\nB é") == "[red]A\\x1b[2J\\nB é"
    assert list(table({"name": "", "MW": ".1f"}, [["{0}[b]\x07", 12.34], ["x", None]])) == [
        "name          MW",
        "----------  ----",
        "{0}[b]\\x07  12.3",
        "x              -",
    ]
