import asyncio
import json
from contextlib import asynccontextmanager

import aiomqtt
import pytest
import trustme

from gridmargin.adapters.mqtt import MqttLink, MqttSettings
from gridmargin.adapters.mqtt import link as link_module
from gridmargin.adapters.mqtt.outbox import MemoryOutbox
from tests.support.brokers import Mosquitto
from tests.support.deliveries import point_list, running, until

INPUT = "grid/a/in/measurements"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def new_link(broker, outbox=None, **keys):
    settings = MqttSettings(embedded=False, host=broker.host, port=broker.port, prefix="grid/a", **keys)
    return MqttLink(settings, point_list(("p", ""), ("q", "")), outbox)


@asynccontextmanager
async def subscriber(broker, topic):
    """Yields a list that fills with the topic's payloads."""
    payloads = []

    async def collect():
        async for message in client.messages:
            payloads.append(message.payload)

    async with aiomqtt.Client(broker.host, broker.port) as client:
        await client.subscribe(f"grid/a/{topic}", qos=1)
        task = asyncio.create_task(collect())
        try:
            yield payloads
        finally:
            task.cancel()


async def test_measurements_flow_past_bad_and_old_retained_payloads(broker):
    async with aiomqtt.Client(broker.host, broker.port) as publisher:
        await publisher.publish(INPUT, '{"values": {"P0": -1}}', qos=1, retain=True)
        async with running(new_link(broker)) as sink:
            await until(lambda: sink.up)
            await publisher.publish(INPUT, "{")
            for n in range(300):
                await publisher.publish(INPUT, json.dumps({"values": {"P1": n}}), retain=True)
            await until(lambda: len(sink.readings) == 300)
    assert [(*each.points, *each.values) for each in sink.readings] == [(1, n) for n in range(300)]
    assert sink.reasons == ["stale_retained", "bad_json"]


async def test_events_wait_for_the_broker_and_documents_return_after_its_restart(broker):
    link = new_link(broker)
    sent = [b"%d" % n for n in range(100)]
    async with running(link) as sink:
        link.retain("status", b"online")
        await until(lambda: sink.up)
        broker.stop()
        await until(lambda: not sink.up)
        for payload in sent:
            link.publish("alerts/warning/boundary", payload)
            link.retain("state", payload)
        assert (link.connected, len(link.outbox)) == (False, 100)
    # The link is held back until the subscriber is there, since the broker keeps nothing for it.
    broker.start()
    async with subscriber(broker, "alerts/#") as events, subscriber(broker, "state") as states, running(link):
        await until(lambda: len(events) == 100 and states and not link.outbox)
        assert (events, states) == (sent, [b"99"])


async def test_retained_documents_are_published_again_to_a_broker_that_forgot_them(broker):
    link = new_link(broker)
    async with running(link):
        link.retain("status", b"online")
        for _ in range(2):
            async with subscriber(broker, "status") as statuses:
                await until(lambda: statuses == [b"online"])
            broker.stop()
            broker.start()


async def test_a_broker_that_vanishes_while_we_are_idle_is_noticed(broker):
    async with running(new_link(broker, keepalive_s=2)) as sink:
        await until(lambda: sink.up)
        broker.freeze()
        await until(lambda: not sink.up)
        assert "timed out" in sink.links[-1][1]
        broker.thaw()
        await until(lambda: sink.up)


async def test_an_event_stays_until_it_is_acknowledged_and_a_stop_does_not_hang(broker, monkeypatch):
    monkeypatch.setattr(link_module, "STOP_S", 0.2)
    link = new_link(broker)
    async with subscriber(broker, "status") as statuses:
        async with running(link) as sink:
            await until(lambda: sink.up)
            broker.freeze()
            link.publish("alerts/critical/violation", b"1")
        assert len(link.outbox) == 1
        broker.thaw()
        await until(lambda: statuses)
    will = json.loads(statuses[0])
    assert (will["schema"], will["state"], will["time"][-1]) == (1, "offline", "Z")


async def test_a_clean_stop_sends_all_that_waits_and_then_offline(broker, monkeypatch):
    monkeypatch.setattr(link_module, "STOP_S", 30)
    link = new_link(broker)
    async with subscriber(broker, "#") as payloads:
        async with running(link) as sink:
            await until(lambda: sink.up)
            for n in range(50):
                link.publish("alerts/warning/boundary", b"%d" % n)
            link.retain("active", b"none")
        await until(lambda: len(payloads) == 52)
    assert json.loads(payloads.pop())["state"] == "offline"
    payloads.remove(b"none")
    assert payloads == [b"%d" % n for n in range(50)]
    async with subscriber(broker, "status") as statuses:
        await until(lambda: statuses)
    assert json.loads(statuses[0])["state"] == "offline"


def test_an_impossible_topic_is_refused_before_it_can_block_the_outbox_and_drops_are_counted():
    link = MqttLink(MqttSettings(), point_list(("p", "")), MemoryOutbox(max_events=1))
    with pytest.raises(ValueError, match="wildcards"):
        link.publish("alerts/#", b"")
    for _ in range(3):
        link.publish("alerts/a", b"")
    assert link.events_dropped == 2


@pytest.mark.parametrize(
    ("password", "ca_file", "name", "outcome"),
    [
        ("right", "ca.pem", "127.0.0.1", "connected"),
        ("wrong", "ca.pem", "127.0.0.1", "Not authorized"),
        ("right", "other.pem", "127.0.0.1", "certificate verify failed"),
        ("right", "ca.pem", "broker.example", "mismatch"),
    ],
)
async def test_tls_and_passwords_are_checked(tmp_path, password, ca_file, name, outcome):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    server, client = tmp_path / "server.pem", tmp_path / "client.pem"
    ca.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(server)
    ca.issue_cert("ems.example").private_key_and_cert_chain_pem.write_to_path(client)
    (tmp_path / "password").write_text(password + "\n")
    options = [
        f"cafile {tmp_path}/ca.pem",
        f"certfile {server}",
        f"keyfile {server}",
        "require_certificate true",
    ]
    with Mosquitto(tmp_path, users={"ems": "right"}, options=options) as broker:
        tls = {"ca_file": tmp_path / ca_file, "cert_file": client}
        link = new_link(broker, username="ems", password_file=tmp_path / "password", tls=tls)
        async with running(link) as sink:
            await until(lambda: sink.links)
            assert outcome in sink.links[0][1]
            if outcome == "connected":
                link.publish(INPUT.removeprefix("grid/a/"), b'{"values": {"P0": 7}}'.ljust(200_000))
                await until(lambda: sink.readings)
