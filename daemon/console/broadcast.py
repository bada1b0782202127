"""Server-sent events from one writer to many pages.

Only the newest version of each part is kept, and a page is sent the parts that it lacks. So a slow page skips
versions, and costs no queue and none of the others' time.
"""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

MOST_STREAMS = 32
# A page that has taken nothing for this long counts as gone: it keeps no study running, and yields its place.
STALLED_S = 10.0


class Broadcast:
    """Lives on the event loop."""

    def __init__(self) -> None:
        self._parts: dict[str, bytes] = {}
        self._streams: set[EventStream] = set()
        self.closed = False

    @property
    def is_watched(self) -> bool:
        """Whether any page is reading."""
        return any(not each.is_stalled for each in self._streams)

    def post(self, parts: Mapping[str, bytes]) -> None:
        """Replace these parts, each a JSON value. They reach a page together."""
        self._parts |= {name: part for name, part in parts.items() if part != self._parts.get(name)}
        for each in self._streams:
            each.wake.set()

    def admit(self, stream: "EventStream") -> bool:
        """Give it a place, if there is one."""
        if len(self._streams) >= MOST_STREAMS and (
            idle := [each for each in self._streams if each.is_stalled]
        ):
            self.dismiss(idle[0])
        if self.closed or len(self._streams) >= MOST_STREAMS:
            return False
        self._streams.add(stream)
        return True

    def dismiss(self, stream: "EventStream") -> None:
        """Take its place away, and end it."""
        self._streams.discard(stream)
        stream.end()

    def event_after(self, sent: dict[str, bytes]) -> bytes:
        """An event with the parts that differ from those in `sent`, which is brought up to date."""
        news = {name: part for name, part in self._parts.items() if part is not sent.get(name)}
        sent |= news
        return b"data: {%b}\n\n" % b",".join(
            b'"%b":%b' % (name.encode(), part) for name, part in news.items()
        )

    def close(self) -> None:
        """End every stream, once it has had the last parts."""
        self.closed = True
        for each in list(self._streams):
            self.dismiss(each)


class EventStream(Response):
    """One page's response. `refusal` is sent instead if there is no place for it."""

    def __init__(self, broadcast: Broadcast, headers: Mapping[str, str], refusal: Response) -> None:
        self._broadcast, self._refusal = broadcast, refusal
        # The last header keeps nginx from holding events back.
        stream_headers = {**headers, "Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        self.init_headers(stream_headers)
        self.background = None
        self.wake = asyncio.Event()
        self._ended = False
        self._sending: asyncio.Timeout | None = None
        self._sent_at = time.monotonic()

    @property
    def is_stalled(self) -> bool:
        """Whether the page has stopped reading."""
        return self._sending is not None and time.monotonic() - self._sent_at > STALLED_S

    def end(self) -> None:
        """Have the response end, at once if it is waiting for the page to read."""
        self._ended = True
        self.wake.set()
        if self._sending is not None and not self._sending.expired():
            self._sending.reschedule(asyncio.get_running_loop().time())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._broadcast.admit(self):
            await self._refusal(scope, receive, send)
            return
        watching = asyncio.create_task(self._end_with_page(receive))
        try:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            with suppress(TimeoutError):
                await self._relay(send)
        finally:
            watching.cancel()
            self._broadcast.dismiss(self)

    async def _relay(self, send: Send) -> None:
        sent, more = dict[str, bytes](), True
        while more:
            self.wake.clear()
            more, self._sent_at = not self._ended, time.monotonic()
            event = self._broadcast.event_after(sent)
            try:
                async with asyncio.timeout(None if more else 0) as self._sending:
                    await send({"type": "http.response.body", "body": event, "more_body": more})
            finally:
                self._sending = None
            if more:
                await self.wake.wait()

    async def _end_with_page(self, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self.end()
