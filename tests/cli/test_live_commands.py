"""The commands that use sockets, against each other."""

import json
import re
import socket
import time
from pathlib import Path

import httpx
import numpy as np
import pytest

from gridmargin.grid.formats.point_file import write_points
from gridmargin.simulator.metering import pmu_rows, scada_rows
from tests.advisors.peer import peer_of
from tests.cli.processes import started
from tests.support.brokers import free_port
from tests.support.cases import matpower_grid, matpower_path

PROTOCOLS = ("c37118", "iec104", "dnp3")
QUICK = """
[recording]
enabled = true
[workers]
processes = 1
model_update_period_s = 0
collapse_period_s = 0
"""


def site(cli):
    """What `init` writes for case30, on free ports, with its points spread over all four protocols."""
    cli("init", matpower_path("case30"))
    grid, ports = matpower_grid("case30"), {name: free_port() for name in ("mqtt", "http", *PROTOCOLS)}
    rows = list(scada_rows(grid))
    for n, row in enumerate(rows):
        table = "binary" if row["kind"] == "status" else "analog"
        row |= ({}, {"source": "iec104", "address": f"1/{n}"}, {"source": "dnp3", "address": f"{table}/{n}"})[
            n // 2 % 3
        ]
    write_points("points.csv", [*rows, *pmu_rows(grid, (0, 9), "c37118")])
    config = Path("gridmargin.toml")
    text = config.read_text().replace("= 1883", f"= {ports['mqtt']}").replace("= 9464", f"= {ports['http']}")
    for name in PROTOCOLS:
        text += (
            f'[[source]]\nname = "{name}"\nprotocol = "{name}"\nhost = "127.0.0.1"\nport = {ports[name]}\n'
        )
    config.write_text(text + QUICK)
    return config, ports


def get(port, path):
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            if (
                response := httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False, verify=False)
            ).is_success:
                return response
        except httpx.TransportError:
            pass
        time.sleep(0.1)
    pytest.fail(f"{path} never answered")


def test_simulate_feeds_run_over_four_protocols_and_watch_probe_and_replay_see_it(cli):
    config, ports = site(cli)
    with started("simulate", config) as simulator, started("run", config, stderr=None) as daemon:
        assert "Simulating 30 buses" in simulator.stderr.readline()
        get(ports["http"], "/readyz")
        with started("watch", config) as watch, started("watch", config, "--json") as watch_json:
            assert any(re.search("CRITICAL violation .*branch:6-8-1", line) for line in watch.stdout)
            assert any("Advice (improved)" in line for line in watch.stdout)
            assert any(json.loads(line)["topic"] == "boundaries" for line in watch_json.stdout)
            watch.terminate()
            watch_json.stdout.close()
            assert (watch.wait(), watch_json.wait()) == (0, 0)

        state = get(ports["http"], "/api/v1/state").json()
        assert (state["unobservable_count"], state["rejected"]) == (0, [])
        np.testing.assert_allclose(
            [bus["vm"] for bus in state["buses"]], abs(peer_of("case30", True).v), atol=0.01
        )
        metrics = get(ports["http"], "/metrics").text
        assert all(f'gridmargin_source_up{{source="{name}"}} 1' in metrics for name in ("mqtt", *PROTOCOLS))

        for protocol, address, volts in zip(
            PROTOCOLS, ("BUS 1/V1", "1/2", "analog/4"), (1000 / 3**0.5, 1, 1), strict=True
        ):
            place, written = f"127.0.0.1:{ports[protocol]}", f"{protocol}.csv"
            found = cli("probe", protocol, place, "--seconds", 1, "--points", written, "--json")
            value = next(each for each in found.json["values"] if each["address"] == address)
            assert value["good"] and value["value"] / volts == pytest.approx(135, rel=0.04)
            assert address in Path(written).read_text()
        assert cli("probe", protocol, place, "--points", written).refuses("exists")

        for process in (daemon, simulator):
            process.terminate()
            assert process.wait() == 0
    events = cli("replay", config, "--json").json["events"]
    assert ("violation", "branch:6-8-1") in {(each["kind"], each["element"]) for each in events}
    assert f"{len(events)} alert events" in cli("replay", config, "state").out


def test_a_port_in_use_names_its_line(cli):
    config, ports = site(cli)
    line = 1 + config.read_text().splitlines().index(f"port = {ports['iec104']}")
    with socket.create_server(("127.0.0.1", ports["iec104"])):
        assert cli("simulate", config).refuses(f"line {line}", "in use")
    with socket.create_server(("127.0.0.1", ports["http"])), started("run", config) as daemon:
        out, err = daemon.communicate()
    assert (daemon.returncode, out, err.count("\n")) == (2, "", 1) and "in use" in err


def test_the_simulator_refuses_a_setting_that_it_cannot_serve(cli):
    config, _ = site(cli)
    config.write_text(config.read_text().replace('name = "c37118"', 'name = "c37118"\ntransport = "udp"'))
    assert cli("simulate", config).refuses("gridmargin.toml, line", "tcp")


def test_with_nobody_listening_there_is_no_answer(cli):
    config, ports = site(cli)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", ports["mqtt"]))
        for protocol in PROTOCOLS:
            result = cli("probe", protocol, f"127.0.0.1:{ports['mqtt']}", "--json")
            assert (result.code, result.json["status"], result.err.count("\n")) == (1, "unreachable", 1)
        result = cli("watch", config)
    assert (result.code, result.out) == (1, "") and "no MQTT broker" in result.err
