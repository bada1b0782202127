"""The configuration of a DNP3 source."""

from typing import Annotated, Literal

from pydantic import Field

from gridmargin.adapters.settings import Port, Seconds
from gridmargin.adapters.telecontrol import TelecontrolSettings

_LinkAddress = Annotated[int, Field(ge=0, le=0xFFEF)]  # those above are reserved, or broadcasts


class Dnp3Settings(TelecontrolSettings):
    """A `[[source]]` with `protocol = "dnp3"`."""

    protocol: Literal["dnp3"] = "dnp3"
    port: Port = 20000
    id: _LinkAddress = 1  # the outstation's address
    master: _LinkAddress = 1  # ours
    integrity_period_s: Seconds = 30.0
    event_period_s: Seconds = 1.0  # the event poll also shows that the outstation is alive
    unsolicited: bool = True
