"""The client's side of the dialogue with a device. No I/O: bytes and the time in, events and commands out.

- Without a configuration that can be trusted, ask for one, and drop data frames meanwhile.
- With one, turn the data on. Both requests are repeated, since a datagram may be lost.
- A configuration stops being trusted when a data frame has another size, or when a station's change bit
  flips: 2005 devices raise it after a change, and 2011 devices lower it at the change.
- CFG-2 and CFG-3 can differ in names and factors. Once the chosen kind has come, the other only shows
  whether something has changed, unless it is asked for in its turn.
- Commands go one at a time, because some devices read one frame per packet. The header is never needed.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

from gridmargin.adapters.c37118.configuration import Configuration, ConfigurationReader
from gridmargin.adapters.c37118.data import CONFIGURATION_CHANGE, DataFrame, DataLayout
from gridmargin.adapters.c37118.frames import Command, Damage, FrameError, FrameScanner, FrameType, WireFrame

REPEAT_S = 1.0  # between requests that go unanswered
_TRIES_PER_KIND = 2  # then the other of CFG-2 and CFG-3 is tried
_REQUESTS = {FrameType.CFG2: Command.SEND_CFG2, FrameType.CFG3: Command.SEND_CFG3}


@dataclass(frozen=True)
class Rejection:
    """Input that was dropped. `reason` is a metric label."""

    reason: str
    detail: str


Event: TypeAlias = Configuration | DataFrame | Rejection


class Session:
    """One connection's state. A `Configuration` comes before the first `DataFrame` that it describes."""

    def __init__(self, id_code: int, *, cfg: int = 2, datagrams: bool = False) -> None:
        self._id_code = id_code
        self._datagrams = datagrams
        self._scanner = FrameScanner()
        self._reader = ConfigurationReader()
        self._layout: DataLayout | None = None
        self._trusted = False
        self._change_bits: bytes | None = None
        self._flowing = False
        self._kinds = (FrameType.CFG3, FrameType.CFG2) if cfg == 3 else (FrameType.CFG2, FrameType.CFG3)
        self._has_chosen_kind = False
        self._passed_over: Configuration | None = None  # the last of the other kind
        self._tries = 0
        self._asked_at = dict.fromkeys(("configuration", "data"), -math.inf)

    @property
    def awaited(self) -> str:
        """What the device has to send next, in words."""
        return "data" if self._trusted else "configuration"

    def command(self, now: float) -> Command | None:
        """The command to send at this monotonic time, if one is due."""
        if (self._trusted and self._flowing) or now < self._asked_at[self.awaited] + REPEAT_S:
            return None
        self._asked_at[self.awaited] = now
        if self._trusted:
            return Command.DATA_ON
        kind = self._kinds[self._tries // _TRIES_PER_KIND % 2]
        self._tries += 1
        return _REQUESTS[kind]

    def receive(self, data: bytes) -> list[Event]:
        """Take a piece of the stream, or one datagram."""
        events: list[Event] = []
        for item in self._scanner.feed_datagram(data) if self._datagrams else self._scanner.feed(data):
            if isinstance(item, Damage):
                events.append(Rejection("bad_frame", item.cause))
                continue
            try:
                event = self._handle(item)
            except FrameError as error:
                event = Rejection("bad_frame", str(error))
            if event is not None:
                events.append(event)
        return events

    def _handle(self, frame: WireFrame) -> Event | None:
        # A TCP connection is one stream, whatever it calls itself. A UDP port may receive several.
        if self._datagrams and frame.id_code != self._id_code:
            return Rejection("wrong_id", f"a frame has ID code {frame.id_code}, not {self._id_code}")
        if frame.type is FrameType.DATA:
            return self._data(frame)
        # CFG-1 lists what a device could send, not what it does.
        return self._configure(frame) if frame.type in _REQUESTS else None

    def _configure(self, frame: WireFrame) -> Configuration | Rejection | None:
        configuration = self._reader.read(frame)
        if configuration is None:
            return None
        if not configuration.stations:
            raise FrameError("a configuration frame lists no stations")
        if frame.type is self._kinds[1]:
            if self._tries > _TRIES_PER_KIND:
                self._kinds = (self._kinds[1], self._kinds[0])
            elif self._has_chosen_kind:
                return self._pass_over(configuration)
        self._has_chosen_kind = frame.type is self._kinds[0]
        if not self._trusted:
            self._flowing = False
        self._trusted, self._change_bits, self._tries = True, None, 0
        if self._layout is not None and self._layout.configuration == configuration:
            return None
        self._layout, self._passed_over = DataLayout(configuration), None
        return configuration

    def _pass_over(self, configuration: Configuration) -> Rejection | None:
        earlier, self._passed_over = self._passed_over, configuration
        if self._trusted and earlier in (None, configuration):
            return None
        chosen, other = (kind.name.replace("CFG", "CFG-") for kind in self._kinds)
        return self._distrust(f"a new {other} came, and the {chosen} that goes with it has not")

    def _data(self, frame: WireFrame) -> DataFrame | Rejection | None:
        if self._layout is None:
            return None  # many devices stream before they are asked to
        if not self._trusted:
            return Rejection("configuration_changed", "a data frame came before the new configuration")
        expected = self._layout.configuration.id_code
        if frame.id_code != expected:
            return Rejection("wrong_id", f"a data frame has ID code {frame.id_code}, not {expected}")
        if len(frame.body) != self._layout.body_bytes:
            return self._distrust("a data frame's size does not match the configuration")
        sample = self._layout.decode(frame)
        change_bits = (sample.stat & CONFIGURATION_CHANGE).tobytes()
        if self._change_bits not in (None, change_bits):
            return self._distrust("a station signals a change of configuration")
        if not self._flowing:
            # The last request bore fruit, so the next change need not wait its turn.
            self._asked_at["configuration"] = -math.inf
        self._change_bits, self._flowing = change_bits, True
        return sample

    def _distrust(self, detail: str) -> Rejection:
        self._trusted = False
        return Rejection("configuration_changed", detail)
