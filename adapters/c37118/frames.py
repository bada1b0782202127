"""The envelope that all C37.118 frames share, and how frames are found in a stream of bytes.

    SYNC(2) FRAMESIZE(2) IDCODE(2) SOC(4) FRACSEC(4) body CHK(2)

SYNC is 0xAA, then the type and the version. FRACSEC is a time-quality byte and a 24-bit fraction.
"""

import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

_HEAD = struct.Struct(">BBHHII")
_SYNC = 0xAA
_CRC_BYTES = 2
_CRC_START = 0xFFFF
_SIGNATURE_BYTES = 6  # SYNC, FRAMESIZE and IDCODE: the same in all data frames of a stream

MAX_FRAME_BYTES = 0xFFFF
ENVELOPE_BYTES = _HEAD.size + _CRC_BYTES
MAX_BODY_BYTES = MAX_FRAME_BYTES - ENVELOPE_BYTES

# Searching on from the byte after each false start is quadratic at worst. Each byte passed earns
# this many bytes of checksum work; with none left, a damaged frame is skipped whole.
_CREDIT_PER_BYTE = 4
_MAX_CREDIT = 16 * MAX_FRAME_BYTES


class FrameType(IntEnum):
    """Bits 6 to 4 of SYNC."""

    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    """What a client may ask. None of these acts on the grid."""

    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


_VERSIONS = (1, 2)  # 2005 and 2011
_START = re.compile(
    b"\xaa[%s]" % re.escape(bytes(kind << 4 | version for kind in FrameType for version in _VERSIONS))
)


class FrameError(ValueError):
    """A frame whose contents make no sense, or contents that fit no frame."""


@dataclass(frozen=True)
class WireFrame:
    """One frame, with its body still in bytes."""

    type: FrameType
    id_code: int
    body: bytes
    second: int = 0  # POSIX
    fraction: int = 0  # in units of the configuration's time base
    time_quality: int = 0
    version: int = 1

    def encode(self) -> bytes:
        """The frame as it goes on the wire."""
        if len(self.body) > MAX_BODY_BYTES:
            raise FrameError(f"a frame holds {MAX_BODY_BYTES:,} bytes, and this one needs {len(self.body):,}")
        checked = (
            _HEAD.pack(
                _SYNC,
                self.type << 4 | self.version,
                len(self.body) + ENVELOPE_BYTES,
                self.id_code,
                self.second,
                self.time_quality << 24 | self.fraction,
            )
            + self.body
        )
        return checked + crc_hqx(checked, _CRC_START).to_bytes(_CRC_BYTES)


@dataclass(frozen=True)
class Damage:
    """Bytes that are no frame. One stands for the whole stretch up to the next good frame."""

    cause: str


def command_frame(command: Command, id_code: int, second: int = 0) -> WireFrame:
    """A command. Only the request for CFG-3 is marked 2011, so that older devices take the rest."""
    version = 2 if command is Command.SEND_CFG3 else 1
    return WireFrame(FrameType.COMMAND, id_code, command.to_bytes(2), second, version=version)


def read_command(frame: WireFrame) -> Command | None:
    """The command in a command frame; None for extended, reserved and user-defined ones."""
    try:
        return Command(int.from_bytes(frame.body[:2]))
    except ValueError:
        return None


def header_frame(text: str, id_code: int, second: int = 0) -> WireFrame:
    """A device's free-text description of itself."""
    return WireFrame(FrameType.HEADER, id_code, text.encode(), second)


def read_text(raw: bytes) -> str:
    """A name or a header, without its padding and with nothing that could steer a terminal."""
    # C firmware leaves whatever was in memory after the terminator.
    raw = raw.lstrip(b"\0").partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    if not text.isprintable():
        text = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(text.split())


class FrameScanner:
    """Bytes in, frames out, however the bytes are cut. It holds less than one frame between calls."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._in_step = True
        self._credit = _MAX_CREDIT
        self._signature = b""

    def feed(self, data: bytes) -> list[WireFrame | Damage]:
        """Take more of the stream, and return what it completes."""
        buffer = self._buffer
        buffer += data
        found: list[WireFrame | Damage] = []
        while len(buffer) >= _HEAD.size:
            size = int.from_bytes(buffer[2:4])
            if not _START.match(buffer) or size < ENVELOPE_BYTES:
                start = _START.search(buffer, 1)
                self._skip(start.start() if start else len(buffer) - 1, "bytes that start no frame", found)
            elif len(buffer) >= size:
                self._take(size, found)
            elif self._good_frame_ahead():
                self._skip_damaged(len(buffer), found)
            else:
                break
        return found

    def feed_datagram(self, data: bytes) -> list[WireFrame | Damage]:
        """Take whole frames: what is left over is never joined to the next datagram."""
        self._in_step = True
        found = self.feed(data)
        if self._buffer:
            self._skip(len(self._buffer), "a datagram ends inside a frame", found)
        return found

    def _take(self, size: int, found: list[WireFrame | Damage]) -> None:
        raw = bytes(self._buffer[:size])
        # The CRC of a frame together with its own check word is zero.
        if crc_hqx(raw, _CRC_START):
            self._skip_damaged(size, found)
            return
        _, kind, _, id_code, second, fracsec = _HEAD.unpack_from(raw)
        body = raw[_HEAD.size : -_CRC_BYTES]
        frame = WireFrame(
            FrameType(kind >> 4), id_code, body, second, fracsec & 0xFFFFFF, fracsec >> 24, kind & 15
        )
        if frame.type is FrameType.DATA:
            self._signature = raw[:_SIGNATURE_BYTES]
        found.append(frame)
        self._in_step = True
        self._advance(size)

    def _good_frame_ahead(self) -> bool:
        """Whether a whole data frame lies inside the one that is awaited, which proves that one false.

        A damaged FRAMESIZE would otherwise hold up as much as 65,535 bytes: most of a minute of one PMU.
        """
        if not self._signature:
            return False
        size = int.from_bytes(self._signature[2:4])
        start = self._buffer.rfind(self._signature, 1, max(0, len(self._buffer) - size + _SIGNATURE_BYTES))
        return start > 0 and not crc_hqx(self._buffer[start : start + size], _CRC_START)

    def _skip_damaged(self, examined: int, found: list[WireFrame | Damage]) -> None:
        affordable = self._credit >= examined
        if affordable:
            self._credit -= examined
        self._skip(1 if affordable else examined, "a frame has a wrong checksum or size", found)

    def _skip(self, count: int, cause: str, found: list[WireFrame | Damage]) -> None:
        if self._in_step:
            found.append(Damage(cause))
        self._in_step = False
        self._advance(count)

    def _advance(self, count: int) -> None:
        del self._buffer[:count]
        self._credit = min(self._credit + _CREDIT_PER_BYTE * count, _MAX_CREDIT)
