"""The operators' commands, against a real daemon with TLS, a token and a login."""

import asyncio
import ssl

import aiomqtt
import httpx
import pytest
import trustme

from tests.support.brokers import free_port
from tests.support.daemons import Daemon, repeating, subscribed, write_config
from tests.support.field import town

TOKEN, PASSWORD = "a-token-of-twenty-ch", "pässword"


async def test_an_operator_works_over_tls_and_nobody_else_can(tmp_path, cli):
    field, authority = town(tmp_path), trustme.CA()
    field.set("loads", "load:4-1", p_mw=300)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    daemon = Daemon(
        tmp_path,
        field,
        http={"token_file": "token", "tls": {"cert_file": "cert.pem", "key_file": "key.pem"}},
        mqtt={"username": "desk", "password_file": "password", "client_id": "daemon"},
        advice={"enabled": False},
    )

    async def run(*arguments):
        return await asyncio.to_thread(cli, *arguments)

    async with (
        daemon,
        subscribed(daemon.mqtt_port, username="desk", password=PASSWORD) as mqtt,
        repeating(0.1, lambda: mqtt.send(field.scan())),
    ):
        name = (await mqtt.alert("violation"))["id"]
        for login in ({}, {"username": "desk", "password": "wrong"}, {"username": "x", "password": PASSWORD}):
            with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
                await aiomqtt.Client("127.0.0.1", daemon.mqtt_port, identifier="daemon", **login).__aenter__()

        authority.configure_trust(trust := ssl.create_default_context())
        async with httpx.AsyncClient(base_url=daemon.url, verify=trust, trust_env=False, timeout=60) as http:
            write, elsewhere = f"/api/v1/alerts/{name}/acknowledge", {"Host": "ems.example"}
            assert (await http.post(write)).status_code == 401
            assert (await http.post(write, auth=("desk", TOKEN))).status_code == 401
            assert (await http.get("/metrics", headers=elsewhere)).status_code == 401
            assert (await http.get("/metrics", headers=elsewhere, auth=("", TOKEN))).status_code == 200
            assert (await http.get("/healthz", headers=elsewhere)).status_code == 200

        assert f"{name}  critical  violation  NEW" in (await run("alerts")).out
        assert "acknowledged" in (await run("acknowledge", name, "--by", "Ann", "--note", "\x1b[2J seen")).out
        assert (await run("shelve", name, "--minutes", 5, "--json")).json["alert"]["shelved_until"]
        assert "shelved until" in (await run("alerts")).out
        assert (await run("unshelve", name)).code == 0
        assert "[acknowledge by Ann: \\x1b[2J seen]" in (await run("history", "--text", "ann")).out
        assert "add --before 3" in (await run("history", "--id", name, "--limit", 2)).out
        assert (await run("history", "--since", "2999-01-01")).out == "0 events.\n"
        assert (await run("history", "--kind", "thermal")).refuses("kind", "violation")
        assert (await run("acknowledge", "../status")).refuses("no alert's id")
        gone = await run("acknowledge", "gone-1", "--json")
        assert (gone.code, gone.json["status"]) == (1, "gone")

        (tmp_path / "token").write_text(TOKEN.upper())
        assert (await run("unshelve", name)).refuses("another token")
        daemon.reload(field)
        await daemon.counted("reloads_total")
        assert (await run("unshelve", name)).code == 0

        authority.issue_cert("127.0.0.1").cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
        assert "certificate verify failed" in (await run("alerts")).err
        assert (await daemon.metrics())["source_disconnects_total", "mqtt"] == 0
    assert TOKEN not in str(daemon.logs) and PASSWORD not in str(daemon.logs)


def test_with_no_daemon_there_is_no_answer(tmp_path, cli):
    write_config(tmp_path, town(tmp_path), http={"port": free_port()})
    outcome = cli("acknowledge", "a-1", "--json")
    assert (outcome.code, outcome.json["status"]) == (1, "unreachable") and "no daemon answers" in outcome.err
