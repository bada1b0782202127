"""The configuration of an IEC 104 source."""

from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from gridmargin.adapters.settings import Port, Seconds
from gridmargin.adapters.telecontrol import TelecontrolSettings

GLOBAL_ADDRESS = 65535  # the common address that every station answers to


class Iec104Settings(TelecontrolSettings):
    """A `[[source]]` with `protocol = "iec104"`."""

    protocol: Literal["iec104"] = "iec104"
    port: Port = 2404
    id: int = Field(default=1, ge=0, le=GLOBAL_ADDRESS)  # interrogated when no point names a station
    timezone: str = "UTC"  # of the station's time tags
    interrogation_period_s: Seconds = 60.0
    keepalive_s: Seconds = 5.0  # t3

    @field_validator("timezone")
    @classmethod
    def _must_be_known(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not an IANA time zone, such as Europe/Berlin") from None
        return name
