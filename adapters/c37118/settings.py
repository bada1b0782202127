"""The keys of a C37.118 `[[source]]`."""

from typing import Literal, Self, TypeAlias

from pydantic import Field, model_validator

from gridmargin.adapters.settings import Host, Port, Seconds, SourceSettings

Transport: TypeAlias = Literal["tcp", "udp", "udp-spontaneous"]


class C37118Settings(SourceSettings):
    """One stream from a PMU or a concentrator. With "udp-spontaneous", `port` is ours, not the device's."""

    protocol: Literal["c37118"]
    id: int = Field(default=1, ge=0, le=65535)
    transport: Transport = "tcp"
    listen_host: Host = "127.0.0.1"
    listen_port: Port | None = None  # for a commanded UDP device that answers to a fixed port
    cfg: Literal[2, 3] = 2  # the configuration frame to ask for first
    timeout_s: Seconds = 5.0

    @model_validator(mode="after")
    def _listening_keys_must_apply(self) -> Self:
        if self.listen_port is not None and self.transport != "udp":
            raise ValueError('listen_port goes with transport = "udp" only')
        return self
