"""`simulate` with field conditions, and with a day."""

import json
from pathlib import Path

import numpy as np
import pytest

from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from tests.cli.processes import started
from tests.cli.test_live_commands import PROTOCOLS, get, site
from tests.simulator.day_files import write_day
from tests.support.cases import matpower_path


def test_it_prints_what_it_made_wrong_and_leaves_the_files_alone(cli):
    cli("init", matpower_path("case118"))
    files = {path: path.read_bytes() for path in Path().iterdir()}
    truth = cli("simulate", "--field", "--seed", 3, "--seconds", 0, "--json").json
    text = cli("simulate", "--field", "--seed", 3, "--seconds", 0).out
    named = [each for each in truth["model_errors"] if each["parameter"] in ("tap", "b_mvar")]
    assert "2 taps off and 2 shunts out" in text and len(named) == 4
    assert all(each["element"] in text and f"{each['true']:.5g}" in text for each in named)
    assert f"SHUNT_{named[-1]['element'].removeprefix('shunt:')}_CB" in truth["silent_points"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == files


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--speed", 60], ["--speed needs --day"]),
        (["--start", "06:00"], ["--start needs --day"]),
        (["--json"], ["--json needs --field"]),
        (["--day", "nowhere"], ["nowhere", "folder"]),
        (["--day", "day", "--start", "noon"], ["'noon'", "06:00"]),
        (["--day", "day", "--start", "25:00"], ["'25:00'", "06:00"]),
        (["--day", "day", "--start", "2020-07-05"], ["cover 2021-03-02 00:00 to 2021-03-03 00:00"]),
    ],
)
def test_an_option_that_makes_no_sense_is_refused(cli, arguments, words):
    cli("init", matpower_path("case9"))
    write_day(Path("day"))
    assert cli("simulate", "--seconds", 0, *arguments).refuses(*words)


@pytest.mark.slow
def test_a_field_day_reaches_the_daemon_over_four_protocols(cli):
    config, ports = site(cli)
    points = prepare(load_config(config)).points
    options = ("--field", "--json", "--day", write_day(Path("day")), "--speed", 30, "--start", "4:00")
    with started("simulate", config, *options) as simulator, started("run", config, stderr=None):
        truth = json.loads(simulator.stdout.readline())
        assert any("Playing from 2021-03-02 04:00 at 30 times" in line for line in simulator.stderr)
        silent = set(truth["silent_points"])
        assert {points.source[points.names.positions[name]] for name in silent} == {"", "iec104", "dnp3"}
        analog = {name for name, kind in zip(points.names, points.kind, strict=True) if kind < 6}
        get(ports["http"], "/readyz")
        with started("watch", config, "--json") as watch:
            for _ in zip(range(200), watch.stdout, strict=False):  # until every source has come up
                state = get(ports["http"], "/api/v1/state").json()
                heard = {each["point"] for each in state["points"] if each["measured"] is not None}
                if len(heard) >= len(analog - silent):
                    break
        assert heard == analog - silent
        assert state["unobservable_count"] == 0
        assert np.sum([each["p_mw"] for each in state["loads"]]) == pytest.approx(0.84 * 189.2, rel=0.05)
        metrics = get(ports["http"], "/metrics").text
        assert all(f'gridmargin_source_up{{source="{name}"}} 1' in metrics for name in ("mqtt", *PROTOCOLS))
        simulator.terminate()
        assert simulator.wait() == 0
