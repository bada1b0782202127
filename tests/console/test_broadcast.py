import asyncio
import json
import socket
from contextlib import asynccontextmanager

import httpx
from fastapi import FastAPI, Response

from gridmargin.daemon.console import broadcast as module
from gridmargin.daemon.console.broadcast import Broadcast, EventStream
from gridmargin.daemon.publish import api
from tests.support.daemons import background
from tests.support.deliveries import until


@asynccontextmanager
async def served(broadcast):
    app = FastAPI()

    @app.get("/")
    async def events():
        return EventStream(broadcast, {}, Response(status_code=503))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        client = httpx.AsyncClient(
            base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False, verify=False
        )
        async with background(api.serve(app, listener)), client:
            yield port, client
            broadcast.close()


async def events_of(response):
    async for line in response.aiter_lines():
        if line:
            yield json.loads(line.removeprefix("data: "))


async def test_a_page_gets_every_part_at_first_and_then_only_what_changed():
    broadcast = Broadcast()
    broadcast.post({"a": b"1", "b": b"2"})
    async with served(broadcast) as (_, client):
        assert not broadcast.is_watched
        async with client.stream("GET", "/") as response:
            events = events_of(response)
            assert await anext(events) == {"a": 1, "b": 2} and broadcast.is_watched
            broadcast.post({"a": b"1", "b": b"3"})
            assert await anext(events) == {"b": 3}
        await until(lambda: not broadcast.is_watched)


async def test_a_page_that_stops_reading_holds_nobody_up_and_yields_its_place(monkeypatch):
    monkeypatch.setattr(module, "MOST_STREAMS", 2)
    monkeypatch.setattr(module, "STALLED_S", 1e9)
    broadcast, filler = Broadcast(), "x" * 500_000
    async with served(broadcast) as (port, client):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await until(lambda: broadcast.is_watched)
        async with client.stream("GET", "/") as response:
            events = events_of(response)
            await anext(events)
            for count in range(60):
                broadcast.post({"big": json.dumps([count, filler]).encode()})
                assert (await anext(events))["big"][0] == count
            assert (await client.get("/")).status_code == 503
            monkeypatch.setattr(module, "STALLED_S", 0.0)
            async with client.stream("GET", "/") as newcomer:
                assert (await anext(events_of(newcomer)))["big"][0] == 59
        # No queue was kept for it: it has only what the sockets held.
        assert (await reader.read()).count(b"data: ") < 30
        writer.close()
