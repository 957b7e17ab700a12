"""Secrets, TLS, and one HTTP request with a limit on its time and size."""

import base64
import http.client
import json
import ssl
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from stream_tatsi.errors import SettingsError
from stream_tatsi.settings import Section

_SECONDS, _MOST_BYTES = 3.0, 8 * 2**20


def read_secret(file: Path, key: str) -> str:
    try:
        return file.read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise SettingsError(f"Cannot read {key}: {getattr(error, 'strerror', 'not UTF-8')}.") from None


def secret(settings: Section, key: str) -> str | None:
    """The value of a key such as "kafka.sasl_password", or what its `_file` holds now."""
    name = key.partition(".")[2]
    value, file = getattr(settings, name), getattr(settings, f"{name}_file")
    return read_secret(file, f"{key}_file") if file else value.get_secret_value() if value else None


def tls(
    section: str, cafile: Path | None, identity: tuple[Path | None, Path | None, str | None] | None
) -> ssl.SSLContext:
    """`section` is how the keys' names begin. `identity` is a certificate, its key and that key's password."""
    key = "cafile"
    try:
        context = ssl.create_default_context(cafile=cafile)
        if identity and identity[0]:
            key = "certfile with ssl_keyfile and ssl_password"
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(identity[0], identity[1], identity[2] or "")
    except OSError as error:
        raise SettingsError(f"Cannot load {section}_{key}: {error.strerror}. The files must be PEM.") from None
    return context


def basic(user: str, password: str) -> str:
    return f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"


class Reply(NamedTuple):
    status: int
    body: dict[str, Any]  # empty if it was not a JSON object


class NoReplyError(Exception):
    """Its text is the cause, and has nothing of the request in it."""


class _StayPut(urllib.request.HTTPRedirectHandler):
    """Following a redirect would hand our credentials to another address."""

    def redirect_request(self, *arguments: Any, **keywords: Any) -> None:
        return None


def ask(url: str, headers: dict[str, str], body: bytes | None, context: ssl.SSLContext) -> Reply:
    opener = urllib.request.build_opener(_StayPut, urllib.request.HTTPSHandler(context=context))
    try:
        try:
            response = opener.open(urllib.request.Request(url, body, headers), timeout=_SECONDS)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            status, text = response.status, response.read(_MOST_BYTES)
    except OSError as error:
        raise NoReplyError(str(getattr(error, "reason", error))) from None
    except (http.client.HTTPException, ValueError) as error:  # whose text may quote a header
        raise NoReplyError(type(error).__name__) from None
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(text), dict):
            return Reply(status or 0, parsed)
    return Reply(status or 0, {})
