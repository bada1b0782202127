"""The compose file's broker and daemon, from their shipped files, as plain processes on loopback."""

import asyncio
import getpass
import json
import os
import re
import shutil
import subprocess
from contextlib import suppress

import aiomqtt
import pytest

from gridmargin.daemon import service
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.grid.formats.point_file import write_points
from tests.deploy.files import DEPLOY, moved, program
from tests.support.brokers import free_port
from tests.support.daemons import PATIENCE_S, Subscriber, background, repeating
from tests.support.field import town


@pytest.fixture
def secrets(tmp_path):
    subprocess.run([shutil.copy(DEPLOY / "make-secrets", tmp_path)], check=True, capture_output=True)
    return tmp_path / "secrets"


@pytest.fixture
def broker_port(tmp_path, secrets):
    port, path = free_port(), os.pathsep.join([os.path.dirname(program("mosquitto")), *os.get_exec_path()])
    (config := tmp_path / "config").mkdir()
    shutil.copy(DEPLOY / "mosquitto/acl", config)
    listener = f"user {getpass.getuser()}\nlistener {port} 127.0.0.1"
    here = {"/tmp/": f"{tmp_path}/"}
    moved("mosquitto/mosquitto.conf", config, here | {"listener 1883": listener, "/mosquitto/data": tmp_path})
    start = moved("mosquitto/start.sh", config, here | {"/run/secrets": secrets, "/mosquitto/config": config})
    with subprocess.Popen(["sh", start], env={"PATH": path}, stderr=subprocess.PIPE, text=True) as broker:
        try:
            assert any(" running" in line for line in broker.stderr)
            yield port
        finally:
            broker.kill()


def test_every_file_that_compose_names_is_there_and_the_secrets_are_private_and_stay(secrets):
    text = (DEPLOY / "compose.yaml").read_text()
    named = set(re.findall(r"file: \./secrets/(\w+)", text))
    first = {each.name: each.read_text() for each in secrets.iterdir()}
    assert named == first.keys() and len(set(first.values())) == 5 and secrets.stat().st_mode & 0o077 == 0
    subprocess.run([secrets.parent / "make-secrets"], check=True, capture_output=True)
    assert first == {each.name: each.read_text() for each in secrets.iterdir()}
    mounted = re.findall(r"- \./([^:]+):", text)
    assert len(mounted) == 6 and all((DEPLOY / each).exists() for each in mounted)


async def test_each_user_of_the_broker_can_do_its_own_job_and_no_other(tmp_path, secrets, broker_port):
    def client(user):
        password = user and (secrets / f"mqtt_{user}").read_text()
        return aiomqtt.Client("127.0.0.1", broker_port, username=user, password=password, timeout=PATIENCE_S)

    field = town(tmp_path)
    field.set("loads", "load:4-1", p_mw=300)
    write_points(tmp_path / "points.csv", field.rows)
    places = {"grid.m": "town.m", "/var/lib/gridmargin": "state", "/run/secrets": "secrets"}
    places |= {'"mosquitto"': '"127.0.0.1"', "0.0.0.0": "127.0.0.1"}
    places |= {"= 1883": f"= {broker_port}", "= 9464": f"= {free_port()}"}
    stop, config = asyncio.Event(), load_config(moved("site/gridmargin.toml", tmp_path, places))
    with pytest.raises(aiomqtt.MqttError, match=r"(?i)not authori"):
        await client(None).__aenter__()
    serving = asyncio.create_task(service.serve(prepare(config), stop))
    try:
        async with client("scada") as scada, client("operator") as operator:
            heard, forged = Subscriber(operator), json.dumps({"schema": 1, "time": "Z", "forged": True})
            await operator.subscribe("gridmargin/#", 1)
            async with background(heard._listen()):
                await heard.document("status")
                await heard.send(field.scan())
                await scada.publish("gridmargin/alerts/critical/violation", forged, qos=1)
                await operator.publish("gridmargin/active", forged, qos=1)
                with suppress(TimeoutError):
                    await asyncio.wait_for(heard.document("boundaries"), 1)
                assert heard.all("boundaries") == []
                async with repeating(0.2, lambda: Subscriber(scada).send(field.scan())):
                    await heard.alert("violation", element="branch:1-4-1")
            assert not any("forged" in payload or "values" in payload for _, payload in heard.messages)
    finally:
        stop.set()
        await serving
