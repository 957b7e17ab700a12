"""One description of a source: a table's columns and a message's fields stand in for each other."""

from collections.abc import Callable

from stream_tatsi.settings import InputSettings, Settings, changed
from stream_tatsi.settings.types import each

_ROLES = "sensor", "time", "speed", "count", "flow", "occupancy", "lane"


def columns_as_fields(settings: Settings) -> InputSettings | None:
    """For a table's rows that come as messages. None if the columns add nothing."""
    rules, fields = settings.input, dict[str, object]()
    for role in _ROLES:
        names = each(settings.files.date_column) * (role == "time") + each(getattr(settings.files, f"{role}_column"))
        fits = names and (len(names) == 1 or role in ("sensor", "time")) and not any(map(str.isdecimal, names))
        if fits and f"{role}_field" not in rules.model_fields_set:
            fields[f"{role}_field"] = names if len(names) > 1 else names[0]
    return changed(settings, input=fields).input if fields else None


def field_names(settings: Settings) -> dict[str, list[str]]:
    """Those that were given, by the key of the column that was not."""
    rules, files = settings.input, settings.files
    roles = [
        role for role in _ROLES if f"{role}_field" in rules.model_fields_set and not getattr(files, f"{role}_column")
    ]
    return {f"{role}_column": names for role in roles if (names := each(getattr(rules, f"{role}_field")))}


def fields_as_columns(settings: Settings, has: Callable[[str], bool]) -> Settings:
    """For a table that `has` columns of those names. Others, such as a history in our own form, go by their own."""
    columns = {key: names for key, names in field_names(settings).items() if all(map(has, names))}
    return changed(settings, files=columns) if columns else settings
