"""Reading settings: flags over variables over the file, with errors that name the key."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import EnvSettingsSource
from pydantic_settings import SettingsError as SourceError

from stream_tatsi.errors import SettingsError
from stream_tatsi.settings import ENV_PREFIX, Settings

Sections = dict[str, dict[str, Any]]

_MAX_BYTES = 2**20


def load_settings(path: Path | None = None, flags: Sections | None = None) -> Settings:
    merged = _read(path) if path else {}
    for layer in (_variables(), flags or {}):
        for section, keys in layer.items():
            below = merged.get(section, {})
            merged[section] = _overlaid(below, keys)
    if unknown := sorted(set(merged) - set(Settings.model_fields)):
        raise SettingsError(_unknown_section(unknown[0]))
    return _checked(merged)


def _overlaid(below: Any, above: Any) -> Any:
    if not (isinstance(below, dict) and isinstance(above, dict)):
        return above
    return below | {key: _overlaid(below.get(key), value) for key, value in above.items()}


def over(settings: Settings | None, options: dict[str, Any]) -> Settings:
    """Settings with some keys replaced, each named as its flag is."""
    merged: Sections = {name: section.model_dump(exclude_unset=True) for name, section in settings or ()}
    homes = {key: section for section in ("files", "time", "input") for key in _keys(section)} | {"ahead": "forecast"}
    for key, value in options.items():
        if key not in homes:
            close = difflib.get_close_matches(key, list(homes), n=1)
            raise TypeError(f"there is no option {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
        if value is not None:
            merged.setdefault(homes[key], {})[key] = value
    return _checked(merged)


def _checked(merged: dict[str, Any]) -> Settings:
    try:
        return Settings(**merged)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(problem) for problem in error.errors(include_input=False))
        raise SettingsError("\n".join(problems)) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise SettingsError(f"{path} is over 1 MiB, which is too large for a settings file.")
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = data.decode("utf-16" if wide else "utf-8-sig").splitlines()
        return tomllib.loads("\n".join(lines))
    except OSError as error:
        raise SettingsError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise SettingsError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}. {_likely_cause(str(error), lines)}") from None


def _likely_cause(error: str, lines: list[str]) -> str:
    """Text that is copied from a web page brings characters that look like a space, or like nothing."""
    place = re.search(r"line (\d+), column (\d+)", error)
    near = lines[int(place[1]) - 1][: int(place[2])] if place else ""
    if odd := [one for one in near[-1:] if one != " " and unicodedata.category(one) in ("Zs", "Cf")]:
        return f"There is a {unicodedata.name(odd[0]).lower()} (U+{ord(odd[0]):04X}) there. Type a plain space instead."
    return 'Text needs plain quotes: slot = "5m".'


def _variables() -> dict[str, Any]:
    # Names without "__" are left alone: Kubernetes sets STREAM_TATSI_PORT for a service of that name.
    for name in os.environ:
        section, nested, _ = name.upper().removeprefix(ENV_PREFIX).lower().partition("__")
        if name.upper().startswith(ENV_PREFIX) and nested and section not in Settings.model_fields:
            raise SettingsError(f"{name}: {_unknown_section(section)}")
    try:
        return EnvSettingsSource(Settings)()
    except SourceError as error:
        raise SettingsError(f"A variable starting with {ENV_PREFIX} cannot be read: {error}.") from None


def _keys(section: str) -> list[str]:
    model: Any = Settings.model_fields[section].annotation
    return list(model.model_fields)


def _advice(name: str, allowed: Iterable[str]) -> str:
    if homes := [f"[{section}]" for section in Settings.model_fields if name in _keys(section)]:
        return f"It belongs under {' or '.join(homes)}."
    close = difflib.get_close_matches(name.lower(), list(allowed), n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"Allowed: {', '.join(allowed)}."


def _unknown_section(name: str) -> str:
    return f"{name} is not a section of the settings. {_advice(name, Settings.model_fields)}"


def _explain(problem: ErrorDetails) -> str:
    place = [str(part) for part in problem["loc"][:2]]
    key = ".".join(place)
    if problem["type"] == "extra_forbidden":
        return f"{key} is not a setting. {_advice(place[1], _keys(place[0]))}"
    if problem["type"] == "model_type":
        return f"{key} must be a section: write [{key}], with its keys below."
    return f"{key}{': ' * bool(key)}{problem['msg'].removeprefix('Value error, ')}."
