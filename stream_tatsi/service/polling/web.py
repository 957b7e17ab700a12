"""A URL. Its keys go to its own host alone, and of its address only that host is ever shown."""

import asyncio
import hashlib
import logging
import os
import re
import ssl
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any
from urllib.parse import unquote

import httpx

from stream_tatsi import __version__
from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.files.origin import Origin
from stream_tatsi.service.polling.source import Fetched, Result, SourceError
from stream_tatsi.service.remote.access import basic, read_secret, secret, tls
from stream_tatsi.settings import Settings

MOST_REDIRECTS, LONGEST_RETRY_AFTER = 10, 6 * 3600.0
_ASKED_WITH = {"etag": "If-None-Match", "last-modified": "If-Modified-Since"}
_HINTS = {401: " Check its key.", 403: " Check its key.", 404: " Check the address.", 429: " Poll it less often."}

for _name in ("httpx", "httpcore"):  # they log whole addresses
    logging.getLogger(_name).addHandler(logging.NullHandler())
    logging.getLogger(_name).propagate = False


def _seconds_of(date: str | None) -> float | None:
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(date or "").timestamp()
    return None


def _retry_after(headers: httpx.Headers) -> float:
    """A date is set against the server's own clock."""
    text, now = headers.get("retry-after", "").strip(), _seconds_of(headers.get("date")) or time.time()
    seconds = float(text) if text.isascii() and text.isdecimal() else (_seconds_of(text) or now) - now
    return min(max(seconds, 0), LONGEST_RETRY_AFTER)


def _is_same_server(own: httpx.URL, other: httpx.URL) -> bool:
    is_upgrade = (own.scheme, own.port, other.scheme, other.port) == ("http", None, "https", None)
    return own.host == other.host and (is_upgrade or (own.scheme, own.port) == (other.scheme, other.port))


def _cause(error: BaseException) -> str:
    """The system's words. The client's own may quote a header or an address."""
    while not isinstance(error, OSError) or (error.errno is None and not isinstance(error, ssl.SSLError)):
        inner = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__ or error.__context__
        if inner is None:
            return "it hung up, or does not speak HTTP"
        error = inner
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see poll.ssl_cafile"
    return str(
        error.strerror if isinstance(error, ssl.SSLError) or (error.errno or 0) < 0 else os.strerror(error.errno or 0)
    )


class Web:
    keeps_its_past = False

    def __init__(self, url: str, settings: Settings) -> None:
        self._settings, self._most_bytes = settings.poll, settings.files.max_document_bytes
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host or (self._url.port or 0) > 65_535:
            raise SettingsError('The source must be a folder, or an address that starts with "https://" or "http://".')
        self.name, self.identity = f"{self._url.scheme}://{self._url.netloc.decode()}", url
        parts = [pair.rpartition("=")[2] for pair in self._url.query.decode().split("&")] + re.findall(
            r"[\w-]{16,}", self._url.path
        )
        self._keys = {self._url.password, *parts, *map(unquote, parts)}
        self._own_headers()
        poll = settings.poll
        self._tls = tls("poll.ssl", poll.ssl_cafile, (poll.ssl_certfile, poll.ssl_keyfile, None))
        try:
            httpx.AsyncClient(verify=self._tls)
        except (ValueError, ImportError, httpx.InvalidURL):
            raise SettingsError(
                'HTTP_PROXY, HTTPS_PROXY and ALL_PROXY must start with "http://" or "https://".'
            ) from None

    def _own_headers(self) -> dict[str, str]:
        poll, url = self._settings, self._url
        headers = {name: value.get_secret_value().strip() for name, value in poll.headers.items()}
        headers |= {
            name: read_secret(file, f"poll.header_files.{name}").strip() for name, file in poll.header_files.items()
        }
        if user := poll.username or url.username:
            self._keys.add(password := secret(poll, "poll.password") or url.password)
            headers["Authorization"] = basic(user, password)
        for name, value in headers.items():
            if not re.fullmatch(r"[ -~]+", value):
                raise SettingsError(f"The header {name} must be one line of plain ASCII, and not empty.")
            self._keys.add(value.rpartition(" ")[2])
        return headers

    def without_keys(self, text: str) -> str:
        """A server may quote them in what it answers."""
        for key in sorted((key for key in self._keys if len(key) > 5), key=len, reverse=True):
            text = text.replace(key, "***")
        return text

    def news(self, marks: dict[str, Any]) -> Iterator[Fetched]:
        try:
            with NamedTemporaryFile(prefix="stream-tatsi-") as file:
                headers = self._fetch(marks, file)
                file.seek(0)
                if headers is not None and (digest := hashlib.file_digest(file, "sha256").hexdigest()) != marks.get(
                    "digest"
                ):
                    yield self._described(Path(file.name), headers, digest)
        except OSError as error:
            raise SourceError(Result.UNREACHABLE, f"Cannot keep the download: {error.strerror}. See TMPDIR.") from None

    def _described(self, path: Path, headers: httpx.Headers, digest: str) -> Fetched:
        made, now = _seconds_of(headers.get("last-modified")), _seconds_of(headers.get("date")) or time.time()
        marks = {name: headers.get(name) for name in _ASKED_WITH} | {"digest": digest}
        if made is not None and made >= now - 1:
            marks["last-modified"] = None  # it could change again within that second, unseen
        return Fetched(
            path, Origin(f"The answer of {self.name}", 1000 * int(made or time.time()), is_fresh=True), marks
        )

    def _fetch(self, marks: dict[str, Any], file: IO[bytes]) -> httpx.Headers | None:
        """None if it has not changed."""
        seconds = self._settings.timeout.total_seconds()
        try:
            return asyncio.run(asyncio.wait_for(self._download(marks, file), seconds))
        except TimeoutError:
            message = f"{self.name} has not sent it all within poll.timeout, which is {seconds:g}s."
            raise SourceError(Result.UNREACHABLE, message) from None
        except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError, UnicodeError, OverflowError, ExceptionGroup) as error:
            if file.tell():
                raise SourceError(Result.CUT_SHORT, f"The answer of {self.name} is cut short.") from None
            raise SourceError(Result.UNREACHABLE, f"Cannot reach {self.name}: {_cause(error)}.") from None
        except SettingsError as error:  # a key's file may be in the middle of being replaced
            raise SourceError(Result.REFUSED, str(error)) from None

    async def _download(self, marks: dict[str, Any], file: IO[bytes]) -> httpx.Headers | None:
        usual = {"User-Agent": f"stream-tatsi/{__version__}", "Accept-Encoding": "gzip"}
        known = {asked: marks[name] for name, asked in _ASKED_WITH.items() if (marks.get(name) or "\xff").isascii()}
        own, url = self._own_headers(), self._url
        async with httpx.AsyncClient(verify=self._tls, timeout=None, headers=usual | known) as client:
            for _ in range(MOST_REDIRECTS + 1):
                is_own = _is_same_server(self._url, url)
                async with client.stream("GET", url.copy_with(userinfo=b""), headers=own if is_own else {}) as answer:
                    if answer.has_redirect_location:
                        url = url.join(answer.headers["location"])
                    elif answer.status_code == httpx.codes.NOT_MODIFIED and known:
                        return None
                    else:
                        await self._save(answer, file, is_own or not own)
                        return answer.headers
        raise SourceError(Result.REFUSED, f"{self.name} redirects over {MOST_REDIRECTS} times.")

    async def _save(self, answer: httpx.Response, file: IO[bytes], had_keys: bool) -> None:
        """Still packed, so that its size is bounded here and again as it is read."""
        if not answer.is_success:
            status = f"{answer.status_code} {httpx.codes.get_reason_phrase(answer.status_code)}".strip()
            hint = (
                _HINTS.get(answer.status_code, "") if had_keys else " It redirects to another host, which gets no keys."
            )
            raise SourceError(Result.REFUSED, f"{self.name} answers {status}.{hint}", _retry_after(answer.headers))
        async for chunk in answer.aiter_raw():
            if file.tell() + len(chunk) > self._most_bytes:
                limit = f"{self._most_bytes:,} bytes, which is the limit in files.max_document_bytes"
                raise SourceError(Result.UNREADABLE, f"{self.name} sends over {limit}.")
            file.write(chunk)
