"""Settings from flags, `SNCPEER_*` variables and a TOML file, in that order of precedence.

An error names the key as the user wrote it, wherever that was.
"""

import difflib
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec

from sncpeer.errors import UsageError
from sncpeer.node.options import Options
from sncpeer.storage.state.home import read_text
from sncpeer.text import printable

_YES, _NO = ("1", "true", "t", "yes", "y", "on"), ("0", "false", "f", "no", "n", "off")
_EXPECTED: dict[object, str] = {bool: "a boolean", Sequence[str]: 'a list, like ["a", "b"]'}


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"


S = TypeVar("S", bound=Settings)


def load(model: type[S], flags: Mapping[str, Any], file: Path | None = None) -> S:
    types = {field.name: field.type for field in fields(model)}
    given: dict[str, tuple[Any, str]] = {}  # each value, and where it was written
    for key, value in _read(file).items() if file else ():
        name, place = key.replace("-", "_"), f"{printable(key)} in {printable(file or '')}"
        if name not in types:
            near = difflib.get_close_matches(name, types, 1)
            advice = f"did you mean {near[0]}?" if near else f"use {', '.join(types)}"
            raise UsageError(f"{place} is not a setting; {advice}")
        given[name] = value, place
    values: dict[str, Any] = {}
    for name, kind in types.items():
        variable, is_list = f"SNCPEER_{name.upper()}", kind == Sequence[str]
        if flags.get(name) not in (None, ()):
            given[name] = flags[name], f"--{name.removesuffix('s' * is_list).replace('_', '-')}"
        elif text := os.environ.get(variable, "").strip():
            given[name] = text.replace(",", " ").split() if is_list else text, variable
        if name in given:
            try:
                values[name] = _convert(given[name][0], kind)
                model(**values)  # whatever it refuses now is this value's fault
            except UsageError as error:
                raise UsageError(f"{given[name][1]}: {error}") from None
    return model(**values)


def _convert(value: Any, kind: Any) -> Any:
    if kind is bool and str(value).lower() in _YES + _NO:
        return str(value).lower() in _YES
    try:
        value = msgspec.convert(value.strip() if isinstance(value, str) else value, kind)
    except msgspec.ValidationError:
        choices = " or ".join(get_args(kind)) if get_origin(kind) is Literal else "text in quotes"
        raise UsageError(f"it should be {_EXPECTED.get(kind, choices)}") from None
    return tuple(each.strip() for each in value) if kind == Sequence[str] else value


def _read(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(file, "the configuration file"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{printable(file)} is not TOML: {error}; mend it there") from None
