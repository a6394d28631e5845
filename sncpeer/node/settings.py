"""Settings from flags, `SNCPEER_*` variables and a TOML file, in that order of precedence.

An error names the key as the user wrote it, wherever that was.
"""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from sncpeer.errors import UsageError
from sncpeer.node.options import Options
from sncpeer.storage.home import read_text
from sncpeer.text import printable

_LISTS = ("peers", "trackers", "dht_nodes")


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    listen: str | None = None
    advertise: str | None = None
    peers: tuple[str, ...] = ()
    trackers: tuple[str, ...] = ()
    dht: bool = False
    dht_nodes: tuple[str, ...] = ()
    mdns: bool = True
    upload_limit: str | None = None
    download_limit: str | None = None
    schedule: str = "balanced"
    feedback: bool = True
    zone: str = ""
    name: str = ""
    congestion: str | None = None
    memory: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options.__dataclass_fields__})

    @field_validator(*Options.__dataclass_fields__)
    @classmethod
    def _as_an_option(cls, value: Any, info: ValidationInfo) -> Any:
        alone: dict[Any, Any] = {info.field_name: value}
        if info.field_name == "dht_nodes":
            alone["dht"] = info.data.get("dht", False)
        Options(**alone)
        return value

    @field_validator("upload_limit", "download_limit", "memory", mode="before")
    @classmethod
    def _bytes_as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, int | float) else value


S = TypeVar("S", bound=Settings)


def load(model: type[S], flags: Mapping[str, Any], file: Path | None = None) -> S:
    values: dict[str, Any] = {}
    places: dict[str, str] = {}
    if file:
        for key, value in _read(file).items():
            name = key.replace("-", "_")
            values[name], places[name] = value, f"{printable(key)} in {printable(file)}"
            if name not in model.model_fields:
                near = difflib.get_close_matches(name, model.model_fields, 1)
                advice = (
                    f"did you mean {near[0]}?" if near else f"use {', '.join(model.model_fields)}"
                )
                raise UsageError(f"{places[name]} is not a setting; {advice}")
    for name in model.model_fields:
        variable = f"SNCPEER_{name.upper()}"
        if flags.get(name) not in (None, ()):
            flag = name.removesuffix("s") if name in _LISTS else name
            values[name], places[name] = flags[name], f"--{flag.replace('_', '-')}"
        elif text := os.environ.get(variable, "").strip():
            values[name] = text.replace(",", " ").split() if name in _LISTS else text
            places[name] = variable
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").replace("Input", "it")
        cause = cause.replace("a valid tuple", 'a list, like ["a", "b"]')
        raise UsageError(f"{places[str(first['loc'][0])]}: {cause}") from None


def _read(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(file, "the configuration file"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{printable(file)} is not TOML: {error}; mend it there") from None
