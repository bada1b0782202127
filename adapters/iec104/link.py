"""The link layer: hat-drivers' numbering and windows, over a transport of our own.

Its own transport never yields while input is buffered, waits without end for a peer that does not read,
and does not tell why a connection ended.
"""

import asyncio
import logging
from typing import Any

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci import common, encoder

from gridmargin.adapters.telecontrol import write_bounded

_START = 0x68
_CONTROL_BYTES = 4
# The standard's defaults: k, w, and t1, which must exceed the 10 s that a peer may wait to acknowledge.
_SEND_WINDOW = 12
_RECEIVE_WINDOW = 8
_ACKNOWLEDGED_WITHIN_S = 15.0
# t2. Acknowledging early is always allowed, and keeps a peer with a window under w from stalling.
_ACKNOWLEDGE_AFTER_S = 0.1
_QUEUED_MESSAGES = 64

# hat-drivers warns with a traceback whenever a link fails. We report the cause ourselves.
logging.getLogger("hat.drivers.iec60870.apci.connection").setLevel(logging.ERROR)


class ApciLink:
    """Carries ASDUs over an open connection, for either end. Every failure is an OSError."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        *,
        keepalive_s: float,
        timeout_s: float,
    ) -> None:
        self._transport = _Transport(reader, writer, keepalive_s + timeout_s)
        self._keepalive_s = keepalive_s
        self._timeout_s = timeout_s
        self._connection: Any = None

    async def start(self) -> None:
        """As the master, start data transfer."""
        await self._transport.write(common.APDUU(common.ApduFunction.STARTDT_ACT))
        try:
            async with asyncio.timeout(self._timeout_s):
                while (frame := await self._transport.read()) != (common.ApduFunction.STARTDT_CON,):
                    if isinstance(frame, common.APDUI):
                        # Data ahead of the confirmation. Dropped, it would leave a gap in the numbering.
                        self._transport.unread = frame
                        break
                    if frame == (common.ApduFunction.TESTFR_ACT,):
                        await self._transport.write(common.APDUU(common.ApduFunction.TESTFR_CON))
        except TimeoutError:
            raise TimeoutError(f"no answer to STARTDT within {self._timeout_s:g} s") from None
        self._open(is_started=True)

    def accept(self) -> None:
        """As the station, let the master start and stop data transfer."""
        self._open(is_started=False)

    def _open(self, *, is_started: bool) -> None:
        self._connection = apci.Connection(
            transport=self._transport,
            always_enabled=is_started,
            response_timeout=max(_ACKNOWLEDGED_WITHIN_S, self._timeout_s),
            supervisory_timeout=_ACKNOWLEDGE_AFTER_S,
            test_timeout=self._keepalive_s,
            send_window_size=_SEND_WINDOW,
            receive_window_size=_RECEIVE_WINDOW,
            send_queue_size=_QUEUED_MESSAGES,
            receive_queue_size=_QUEUED_MESSAGES,
        )

    async def send(self, asdu: bytes) -> None:
        """Queue a message, and wait while the queue is full."""
        try:
            await self._connection.send(asdu)
        except ConnectionError:
            raise self._transport.failure from None

    async def receive(self) -> bytes:
        """The next message. Nothing is lost if the wait is cancelled."""
        try:
            return bytes(await self._connection.receive())
        except ConnectionError:
            raise self._transport.failure from None

    async def close(self) -> None:
        """Stop the link's tasks and timers."""
        await self._transport.async_group.async_close()


class _Transport:
    """Whole frames in and out, in the shape that `apci.Connection` expects."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, silence_s: float) -> None:
        self._reader = reader
        self._writer = writer
        self._silence_s = silence_s
        self.unread: Any = None  # a frame to give again
        self.async_group: Any = aio.Group(log_exceptions=False)
        self.info = net.TcpConnectionInfo(None, net.TcpAddress("", 0), net.TcpAddress("", 0))  # for its log
        # The cause when it is hat-drivers that ends the connection.
        self.failure: OSError = ConnectionError(
            "the device skipped a frame number, or did not acknowledge ours"
        )

    async def read(self) -> Any:
        if (frame := self.unread) is not None:
            self.unread = None
            return frame
        # Buffered input is returned without suspending, so a flood would otherwise hold the event loop.
        await asyncio.sleep(0)
        try:
            async with asyncio.timeout(self._silence_s):
                head = await self._reader.readexactly(2)
                if head[0] != _START or head[1] < _CONTROL_BYTES:
                    raise ValueError(head)
                return encoder.decode(head + await self._reader.readexactly(head[1]))
        except TimeoutError:
            self.failure = TimeoutError(f"the device was silent for {self._silence_s:g} s")
        except asyncio.IncompleteReadError:
            self.failure = ConnectionError("the device closed the connection")
        except ValueError:
            self.failure = ConnectionError("the device sent bytes that are not an IEC 104 frame")
        except OSError as error:
            self.failure = error
        raise self.failure

    async def write(self, frame: Any) -> None:
        try:
            write_bounded(self._writer, encoder.encode(frame))
        except OSError as error:
            self.failure = error
            raise
