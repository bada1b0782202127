import pytest

from gridmargin.adapters.mqtt.inbox import Inbox
from gridmargin.adapters.mqtt.outbox import MemoryOutbox


@pytest.mark.parametrize("limit", [{"max_events": 2}, {"max_bytes": 2}])
def test_a_full_outbox_drops_its_oldest_and_a_late_acknowledgement_removes_no_other(limit):
    outbox = MemoryOutbox(**limit)
    outbox.append("alerts", b"a")
    in_flight = outbox.oldest()
    assert [outbox.append("alerts", payload) for payload in (b"b", b"c")] == [0, 1]
    outbox.acknowledge(in_flight.key)
    assert (len(outbox), outbox.oldest().payload) == (2, b"b")
    outbox.acknowledge(outbox.oldest().key)
    assert outbox.oldest().payload == b"c"


@pytest.mark.parametrize("limit", [{"max_payloads": 2}, {"max_bytes": 2}])
def test_a_full_inbox_keeps_the_newest(limit):
    inbox = Inbox(**limit)
    assert [inbox.put(payload, False) for payload in (b"a", b"b", b"c")] == [0, 0, 1]
    assert [inbox.take()[0] for _ in range(len(inbox))] == [b"b", b"c"]
