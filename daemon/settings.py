"""The tables of the configuration file. docs/configuration.md describes each key."""

from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, PrivateAttr, model_validator

from gridmargin.adapters.c37118.settings import C37118Settings
from gridmargin.adapters.dnp3.settings import Dnp3Settings
from gridmargin.adapters.iec104.settings import Iec104Settings
from gridmargin.adapters.mqtt.settings import MqttSettings
from gridmargin.adapters.settings import ConfigPath, Host, Port, Seconds, Settings
from gridmargin.grid.errors import InputError

NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
AnySource: TypeAlias = C37118Settings | Iec104Settings | Dnp3Settings
Place: TypeAlias = tuple[str | int, ...]  # the way to a key, such as ("source", 0, "port")

MAX_SOURCES = 1000  # each has its own series in the metrics


class HttpSettings(Settings):
    """`[http]`"""

    host: Host = "127.0.0.1"
    port: Port = 9464


class InputSettings(Settings):
    """`[input]`"""

    silent_s: Seconds = 10.0  # with no estimate for this long, the results are stale
    stale_s: Seconds = 30.0  # a value that has not been renewed for this long is missing
    pmu_wait_s: Seconds = Field(default=0.1, le=2.0)


class BoundarySettings(Settings):
    """`[boundaries]`"""

    count: int = Field(default=50, ge=1, le=1000)


class AlertSettings(Settings):
    """`[alerts]`"""

    on_delay_s: NotNegative = 1.0
    advisory_delay_s: NotNegative = 4.5  # of a boundary, which at that distance is in no hurry
    data_delay_s: NotNegative = 4.5  # a wrong value must outlast two SCADA scans of 2 s
    source_delay_s: NotNegative = 3.0  # several attempts to reconnect
    off_delay_s: NotNegative = 2.5
    settle_s: NotNegative = 5.0
    advisory_mw: NotNegative = 25.0
    warning_mw: NotNegative = 10.0
    critical_mw: NotNegative = 0.0
    hysteresis: NotNegative = Field(default=0.2, le=10)
    thermal_sigmas: NotNegative = 3.0
    voltage_sigmas: NotNegative = 4.0  # higher, because many voltages are regulated right on a limit
    max_per_group: int = Field(default=5, ge=1, le=1000)

    @model_validator(mode="after")
    def _thresholds_must_be_in_order(self) -> Self:
        names = ("advisory_mw", "warning_mw", "critical_mw")
        given = [getattr(self, name) for name in names if name in self.model_fields_set]
        given = [threshold for threshold in given if threshold > 0]
        if given != sorted(given, reverse=True):
            raise ValueError("the thresholds must not rise from advisory_mw to warning_mw to critical_mw")
        return self


class AdviceSettings(Settings):
    """`[advice]`"""

    enabled: bool = True
    margin_mw: NotNegative | None = None  # by default, far enough to clear a warning
    max_moves: int = Field(default=8, ge=1, le=100)


class WorkerSettings(Settings):
    """`[workers]`. A period of 0 turns that study off."""

    processes: int = Field(default=2, ge=1, le=256)
    model_update_period_s: NotNegative = 5.0
    collapse_period_s: NotNegative = 30.0
    timeout_s: Seconds = 120.0


class PublishSettings(Settings):
    """`[publish]`"""

    interval_s: Seconds = Field(default=1.0, ge=0.05)


class RecordingSettings(Settings):
    """`[recording]`"""

    enabled: bool = False
    max_mb: float = Field(default=1000.0, ge=1, allow_inf_nan=False)


class LogSettings(Settings):
    """`[log]`"""

    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "text", "json"] = "auto"


class Config(Settings):
    """The whole file."""

    grid: ConfigPath
    points: ConfigPath
    state_dir: ConfigPath = Field(default=Path("state"), validate_default=True)
    q_limits: bool = True
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    source: tuple[Annotated[AnySource, Field(discriminator="protocol")], ...] = Field(
        default=(), max_length=MAX_SOURCES
    )
    input: InputSettings = InputSettings()
    boundaries: BoundarySettings = BoundarySettings()
    alerts: AlertSettings = AlertSettings()
    advice: AdviceSettings = AdviceSettings()
    workers: WorkerSettings = WorkerSettings()
    publish: PublishSettings = PublishSettings()
    recording: RecordingSettings = RecordingSettings()
    log: LogSettings = LogSettings()

    _path: str = PrivateAttr("the configuration")
    _lines: dict[Place, int] = PrivateAttr(default_factory=dict)

    def came_from(self, path: str, lines: dict[Place, int]) -> None:
        """Remember the file, so that a fault which shows only later can still name its line."""
        self._path, self._lines = path, lines

    def error_at(self, place: Place, cause: str) -> InputError:
        """An error that blames one key."""
        return InputError.at(self._path, line_of(self._lines, place), cause)


def line_of(lines: dict[Place, int], place: Place) -> int | None:
    """The line of a key, or else of the nearest table around it."""
    return next((lines[place[:end]] for end in range(len(place), 0, -1) if place[:end] in lines), None)
