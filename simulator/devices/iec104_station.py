"""An IEC 104 station that serves the simulator's values."""

import asyncio
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from gridmargin.adapters.iec104.asdu import HEADER, INTERROGATION, NEGATIVE, CauseOfTransmission
from gridmargin.adapters.iec104.link import ApciLink
from gridmargin.adapters.iec104.settings import GLOBAL_ADDRESS
from gridmargin.adapters.iec104.source import parse_address
from gridmargin.grid.arrays import Bools, Floats, Ints
from gridmargin.simulator.devices.telecontrol import Backlog, TelecontrolServer, byte_columns

_MAX_ASDU_BYTES = 249
_INVALID = 0x80
_DOUBLE_POINT, _STEP_POSITION, _SHORT_FLOAT = 3, 5, 13  # type identifications
_STEPS = np.arange(-64, 64)  # what the seven bits of a step position hold
# The standard's t3 and t1.
_KEEPALIVE_S = 20.0
_TIMEOUT_S = 15.0


class Iec104Station(TelecontrolServer):
    """Statuses go as double points, steps as step positions where they fit, and the rest as floats.

    Changes carry no time tag: some masters ignore a report whose type is not that of the interrogation.
    """

    def __init__(
        self,
        addresses: Sequence[str],
        is_status: Bools | Sequence[bool],
        *,
        id: int = 1,
        steps: Ints | None = None,
    ) -> None:
        """Common address `id` answers even if no address names it. `steps` are places among the addresses."""
        parsed = [parse_address(address) for address in addresses]
        super().__init__(parsed, is_status)
        self._station, self._item = np.array(parsed, np.int64).reshape(-1, 2).T
        self._is_step = np.isin(np.arange(len(parsed)), [] if steps is None else steps)
        self._stations = sorted({id, *self._station.tolist()})

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, backlog: Backlog
    ) -> None:
        link = ApciLink(reader, writer, keepalive_s=_KEEPALIVE_S, timeout_s=_TIMEOUT_S)
        link.accept()
        # One sender at a time, so that an old value never follows a newer one.
        turn = asyncio.Lock()

        async def report() -> None:
            while True:
                await backlog.waiting.wait()
                async with turn:
                    for message in self._reports(backlog):
                        await link.send(message)

        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(report())
                while True:
                    request = await link.receive()
                    async with turn:
                        for message in [*self._reports(backlog), *self._answers(request)]:
                            await link.send(message)
        finally:
            await link.close()

    def _reports(self, backlog: Backlog) -> Iterator[bytes]:
        for positions, values, _ in backlog.take():
            yield from self._messages(positions, values, CauseOfTransmission.SPONTANEOUS)

    def _answers(self, request: bytes) -> Iterator[bytes]:
        if len(request) < HEADER.size or len(request) > _MAX_ASDU_BYTES:
            return
        type_id, count, cause, originator, asked = HEADER.unpack_from(request)

        def mirror(cause: int, station: int) -> bytes:
            return HEADER.pack(type_id, count, cause, originator, station) + request[HEADER.size :]

        if type_id != INTERROGATION:
            yield mirror(CauseOfTransmission.UNKNOWN_TYPE | NEGATIVE, asked)
        elif cause != CauseOfTransmission.ACTIVATION:
            yield mirror(CauseOfTransmission.UNKNOWN_CAUSE | NEGATIVE, asked)
        elif asked != GLOBAL_ADDRESS and asked not in self._stations:
            yield mirror(CauseOfTransmission.UNKNOWN_STATION | NEGATIVE, asked)
        else:
            for station in self._stations if asked == GLOBAL_ADDRESS else [asked]:
                positions = np.flatnonzero(self._station == station)
                yield mirror(CauseOfTransmission.CONFIRMATION, station)
                yield from self._messages(
                    positions, self._values[positions], CauseOfTransmission.INTERROGATED
                )
                yield mirror(CauseOfTransmission.TERMINATION, station)

    def _messages(self, positions: Ints, values: Floats, cause: CauseOfTransmission) -> Iterator[bytes]:
        is_step = self._is_step[positions] & np.isin(np.nan_to_num(values), _STEPS)
        types = np.select(
            [self._is_status[positions], is_step], [_DOUBLE_POINT, _STEP_POSITION], _SHORT_FLOAT
        )
        for station in np.unique(self._station[positions]).tolist():
            for type_id in (_DOUBLE_POINT, _STEP_POSITION, _SHORT_FLOAT):
                chosen = (self._station[positions] == station) & (types == type_id)
                records = _records(self._item[positions[chosen]], values[chosen], type_id)
                most = (_MAX_ASDU_BYTES - HEADER.size) // records.shape[1]
                for start in range(0, len(records), most):
                    part = records[start : start + most]
                    yield HEADER.pack(type_id, len(part), cause, 0, station) + part.tobytes()


def _records(items: Ints, values: Floats, type_id: int) -> NDArray[np.uint8]:
    """A row for each information object: its address, value and quality."""
    is_bad = np.isnan(values)
    if type_id == _DOUBLE_POINT:
        fields = [byte_columns(np.where(is_bad, _INVALID, np.where(values != 0, 2, 1)), "u1")]
    elif type_id == _STEP_POSITION:
        fields = [byte_columns(np.nan_to_num(values) % 128, "u1"), byte_columns(is_bad * _INVALID, "u1")]
    else:
        fields = [byte_columns(np.nan_to_num(values), "<f4"), byte_columns(is_bad * _INVALID, "u1")]
    return np.hstack([byte_columns(items, "<u4")[:, :3], *fields])
