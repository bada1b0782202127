"""Configurations, and the faults that only show when the daemon starts."""

import asyncio
import re
import socket
from contextlib import closing
from pathlib import Path

import pytest
from pydantic import BaseModel

from gridmargin.daemon.config.config_file import CONFIG_LIMIT_BYTES, Config, load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.runtime.state_dir import StateDir
from gridmargin.daemon.service import serve
from gridmargin.grid import InputError
from tests.support.brokers import free_port
from tests.support.daemons import write_config
from tests.support.field import town

HEAD = 'grid = "g.m"\npoints = "p.csv"\n'
RTU = '[[source]]\nname = "rtu"\nprotocol = "iec104"\nhost = "127.0.0.1"\n'
MANUAL = Path(__file__).parents[3] / "docs" / "reference" / "configuration.md"


def load(folder, text, encoding="utf-8"):
    (folder / "c.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "c.toml")


def problems(action, *arguments):
    with pytest.raises(InputError) as caught:
        action(*arguments)
    return [(each.line, each.cause) for each in caught.value.problems]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_two_lines_are_enough_and_paths_count_from_the_file(tmp_path, encoding):
    config = load(tmp_path, HEAD.replace("\n", "\r\n"), encoding)
    assert (config.grid, config.state_dir) == (tmp_path / "g.m", tmp_path / "state")
    assert config.mqtt.embedded and config.mqtt.host == config.http.host == "127.0.0.1"
    assert not config.recording.enabled


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("[alerts]\non_dealy_s = 2", 4, "did you mean on_delay_s?"),
        ("[alert]\n", 3, "did you mean alerts?"),
        ("[http]\nwarning_mw = 2", 4, "belongs under [alerts]"),
        ('[http]\nstate_dir = "x"', 4, "at the top of the file"),
        ("http.port = 0", 3, "http.port: should be greater than or equal to 1"),
        ("http.port = true", 3, "http.port: should be a number"),
        ("http = { port = 1e99 }", 3, "http.port"),
        ("http = 5", 3, "must be a table"),
        ("[alerts]\n\non_delay_s = nan", 5, "finite"),
        ("[alerts]\nadvisory_mw = 5\nwarning_mw = 9", 3, "must not rise"),
        ('[mqtt]\nprefix = "a/#"', 4, "wildcards"),
        ('[mqtt]\nusername = "me"', 4, "needs a password"),
        ("[mqtt]\ntls = {}", 4, "needs embedded = false"),
        ('[mqtt]\nhost = "0.0.0.0"', 4, "needs a login"),
        ('[http]\nhost = "::"', 3, "needs a token"),
        ('[source]\nname = "x"', 3, "double brackets"),
        (RTU + RTU, 8, "two sources have the name"),
        (RTU.replace('"rtu"', '"mqtt"'), 4, "kept for the MQTT input"),
        (RTU.replace("iec104", "iec101"), 5, "one of c37118, iec104, dnp3"),
        (RTU + RTU.replace("rtu", "b") + '[source.tls]\nca_file = "none.pem"', 12, "there is no file"),
        ("\n[mqtt\n", 4, "not valid TOML"),
        ('state_dir = "C:\\data"', 3, "single quotes"),
        ("x = " + "[" * 5000, None, "nested too deeply"),
        ("#" * CONFIG_LIMIT_BYTES, None, "larger than the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, line, words):
    ((found_line, cause),) = problems(load, tmp_path, HEAD + text)
    assert found_line == line and words in cause


def test_every_problem_is_listed_at_once_and_no_password_is_repeated(tmp_path):
    found = problems(load, tmp_path, 'grid = 1\n[mqtt]\npassword = "hunter2"\n' + RTU + "port = -1\n" + RTU)
    assert [line for line, _ in found] == [None, 1, 3, 8, 10]
    assert "hunter2" not in str(found)


def test_the_manual_names_every_key_and_its_example_loads(tmp_path):
    manual = MANUAL.read_text()
    tables = [each.annotation for each in Config.model_fields.values() if isinstance(each.default, BaseModel)]
    keys = [key for table in (Config, *tables) for key in table.model_fields]
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", manual)] == []
    assert load(tmp_path, manual.split("```toml\n")[1].split("```")[0]).source


def test_points_must_name_known_sources_and_good_addresses(tmp_path):
    field = town(tmp_path)
    field.rows[0] |= {"source": "rtu_", "address": "1/1"}
    field.rows[2] |= {"source": "rtu", "address": "nonsense"}
    path = write_config(tmp_path, field, [{"name": "rtu", "protocol": "iec104", "host": "127.0.0.1"}])
    (first, unknown), (second, malformed) = problems(prepare, load_config(path))
    assert (first, second) == (2, 4) and "did you mean rtu?" in unknown and "nonsense" in malformed


def test_missing_files_are_blamed_on_their_keys(tmp_path):
    assert [line for line, _ in problems(prepare, load(tmp_path, HEAD))] == [1, 2]


def test_listening_off_loopback_without_tls_is_warned_of(tmp_path):
    field = town(tmp_path)
    (tmp_path / "secret").write_text("x" * 20)
    for host, count in (("127.0.0.1", 0), ("localhost", 0), ("0.0.0.0", 2)):
        mqtt = {"host": host, "username": "desk", "password_file": "secret"}
        http = {"host": host, "token_file": "secret"}
        setup = prepare(load_config(write_config(tmp_path, field, mqtt=mqtt, http=http)))
        assert sum("NO TLS" in warning for warning in setup.warnings) == count


@pytest.mark.parametrize(("table", "line"), [("mqtt", 5), ("http", 7)])
def test_a_port_in_use_is_a_clear_error(tmp_path, table, line):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"mqtt": {"port": free_port()}, "http": {"port": free_port()}}
        ports[table]["port"] = taken.getsockname()[1]
        setup = prepare(load_config(write_config(tmp_path, town(tmp_path), **ports)))
        ((found_line, cause),) = problems(asyncio.run, serve(setup, asyncio.Event()))
    assert found_line == line and f"already in use; change {table}.port" in cause


def test_a_state_dir_must_be_writable_and_serves_one_daemon(tmp_path):
    ((line, cause),) = problems(StateDir, load(tmp_path, HEAD + 'state_dir = "c.toml/state"'))
    assert line == 3 and "cannot be written" in cause
    config = load(tmp_path, HEAD)
    with closing(StateDir(config)):
        assert "in use by another daemon" in problems(StateDir, config)[0][1]
