"""JSON text to Python values, for messages and files alike."""

import re
from typing import Any

import msgspec

_decode = msgspec.json.Decoder().decode
_decode_any_number = msgspec.json.Decoder(float_hook=float).decode
_TEXT_OR_NO_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|(NaN|-?Infinity)', re.DOTALL)


def parse_json(text: bytes | str) -> Any:
    """Raises ValueError for what is not JSON.

    Many programs write NaN, which JSON does not allow. It is read as text, so that it costs one reading and not all
    those around it.
    """
    try:
        try:
            return _decode(text)
        except msgspec.DecodeError:
            data = text.encode() if isinstance(text, str) else text.removeprefix(b"\xef\xbb\xbf")
            if b"NaN" in data or b"Infinity" in data:
                data = _TEXT_OR_NO_NUMBER.sub(lambda found: found[1] or b'"%b"' % found[2], data)
            return _decode_any_number(data)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def is_cut_short(error: ValueError) -> bool:
    return "truncated" in str(error)
