"""What the settings of all protocols have in common."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


def _resolve(path: Path, info: ValidationInfo) -> Path:
    base_dir = (info.context or {}).get("base_dir")
    return path if base_dir is None else Path(base_dir) / path


# A relative path counts from the validation context's "base_dir": the configuration file's folder.
ConfigPath = Annotated[Path, AfterValidator(_resolve)]

Host = Annotated[str, Field(min_length=1, max_length=253)]  # the longest name that DNS allows
Port = Annotated[int, Field(ge=1, le=65535)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(BaseModel):
    """A table of the configuration. A misspelt key is an error, never a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class SourceSettings(Settings):
    """The keys that every `[[source]]` has."""

    name: str = Field(min_length=1, max_length=64)
    host: Host
    port: Port
