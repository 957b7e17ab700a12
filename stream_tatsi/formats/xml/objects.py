"""Any XML as JSON would have it, so that the same paths lead through both."""

from collections.abc import Collection
from typing import Any

from stream_tatsi.errors import InputError
from stream_tatsi.formats.xml.parser import Document, local_name

TEXT = "#text"
MOST_VALUES = 10_000_000


class XmlObject(dict[str, Any]):
    """Attributes under "@name", children under their names (in a list if several share one), and perhaps TEXT."""

    __slots__ = ()


def as_object(document: Document, wanted: Collection[str]) -> XmlObject:
    """With only the elements and attributes that are `wanted`, by names in lower case, and those around them."""
    around, kept = [XmlObject()], 0
    for begins, element in document.events():
        if begins:
            attributes = ((local_name(name), value) for name, value in element.items())
            around.append(XmlObject({f"@{name}": value for name, value in attributes if name.lower() in wanted}))
            continue
        own, name, outer = around.pop(), local_name(element.tag), around[-1]
        if not own and name.lower() not in wanted:
            continue
        if (kept := kept + 1 + len(own)) > MOST_VALUES:
            raise InputError(f"has over {MOST_VALUES:,} elements and attributes on the paths given, which is the limit")
        if (text := (element.text or "").strip()) and own:
            own[TEXT] = text
        if name not in outer:
            outer[name] = own or text
        elif isinstance(outer[name], list):
            outer[name].append(own or text)
        else:
            outer[name] = [outer[name], own or text]
    return around[0]
