"""The sockets under a C37.118 session: TCP, commanded UDP and spontaneous UDP."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

from gridmargin.adapters.c37118.frames import MAX_FRAME_BYTES
from gridmargin.adapters.c37118.settings import C37118Settings

# Room for the datagrams that arrive while the event loop is busy. The system may grant less.
_UDP_BUFFER_BYTES = 4 << 20


class PmuConnection:
    """A socket to one device. It is read only on demand, so a backlog stays in the system's buffer."""

    def __init__(self, sock: socket.socket, device: tuple[Any, ...] | None = None) -> None:
        self._socket = sock
        self._device = device  # given for a listening socket, which anyone could send to
        self._readable = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(sock.fileno(), self._readable.set)

    async def receive(self, timeout_s: float) -> tuple[bytes, str | None]:
        """The next bytes, empty if none came in time; and their sender, if that is not the device."""
        # One read for each turn of the event loop, so that a busy device cannot starve the others.
        self._readable.clear()
        timer = self._loop.call_later(timeout_s, self._readable.set)
        try:
            await self._readable.wait()
        finally:
            timer.cancel()
        try:
            data, sender = self._socket.recvfrom(MAX_FRAME_BYTES)
        except BlockingIOError:
            return b"", None
        if not data and self._socket.type == socket.SOCK_STREAM:
            raise ConnectionError("the device closed the connection")
        return data, sender[0] if self._device is not None and sender[0] != self._device[0] else None

    def send(self, command: bytes) -> None:
        """Send a few bytes. A device that has left thousands of commands unread raises OSError."""
        if self._device is None:
            self._socket.sendall(command)
        else:
            self._socket.sendto(command, self._device)

    def close(self, farewell: bytes | None) -> None:
        """Close, after one last command if it can still be sent."""
        if farewell is not None:
            with suppress(OSError):
                self.send(farewell)
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()


async def connect(settings: C37118Settings) -> PmuConnection:
    """Open the socket that the settings call for. Raises OSError."""
    listen_port = settings.port if settings.transport == "udp-spontaneous" else settings.listen_port
    try:
        async with asyncio.timeout(settings.timeout_s):
            return await (_dial(settings) if listen_port is None else _listen(settings, listen_port))
    except TimeoutError:
        raise TimeoutError(f"no connection within {settings.timeout_s:g} s") from None
    except UnicodeError as error:
        raise OSError(f"not a host name: {error}") from None


async def _dial(settings: C37118Settings) -> PmuConnection:
    loop = asyncio.get_running_loop()
    kind = socket.SOCK_STREAM if settings.transport == "tcp" else socket.SOCK_DGRAM
    failure = OSError("the host has no address")
    for family, *_, address in await loop.getaddrinfo(settings.host, settings.port, type=kind):
        sock = None
        try:
            sock = _new_socket(family, kind)
            await loop.sock_connect(sock, address)
            connection, sock = PmuConnection(sock), None
            return connection
        except OSError as error:
            failure = error
        finally:
            if sock is not None:
                sock.close()
    raise failure


async def _listen(settings: C37118Settings, port: int) -> PmuConnection:
    loop = asyncio.get_running_loop()
    family, *_, local = (await loop.getaddrinfo(settings.listen_host, port, type=socket.SOCK_DGRAM))[0]
    *_, device = (await loop.getaddrinfo(settings.host, settings.port, family=family))[0]
    sock = _new_socket(family, socket.SOCK_DGRAM)
    try:
        sock.bind(local)
    except OSError as error:
        sock.close()
        raise OSError(f"cannot listen on {settings.listen_host}:{port}: {error.strerror}") from error
    return PmuConnection(sock, device)


def _new_socket(family: int, kind: int) -> socket.socket:
    sock = socket.socket(family, kind)
    sock.setblocking(False)
    if kind == socket.SOCK_DGRAM:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
    return sock
