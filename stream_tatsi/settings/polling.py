"""The settings of `stream-tatsi poll`."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from stream_tatsi.settings.types import Count, Duration, Section


class PollSettings(Section):
    source: SecretStr | None = None
    """The URL or folder, when the command names none."""
    source_file: Path | None = None
    """A file that holds the URL, for one with a key in it."""
    every: Duration = Field(timedelta(seconds=60), ge=timedelta(milliseconds=100), le=timedelta(days=1))
    """Time from the start of one attempt to the next."""
    timeout: Duration = Field(timedelta(seconds=60), gt=timedelta(0))
    """The longest that a download may take, redirects included."""
    stale_after: Duration | None = Field(None, gt=timedelta(0))
    """A source with nothing new for this long is reported; unset, three slots or three intervals, and at least 10m."""
    headers: dict[str, SecretStr] = Field({})
    """Headers to send, by name, such as a key. They go to the source's own host alone."""
    header_files: dict[str, Path] = Field({})
    """The same, with each value in a file that is read at every attempt."""
    username: str | None = None
    """For HTTP's basic authentication."""
    password: SecretStr | None = None
    """Its password."""
    password_file: Path | None = None
    """A file that holds the password."""
    ssl_cafile: Path | None = None
    """Certificates to trust (PEM); unset, the system's."""
    ssl_certfile: Path | None = None
    """A client certificate (PEM)."""
    ssl_keyfile: Path | None = None
    """Its key, if that is not in the same file."""
    port: Count | None = Field(None, ge=0, le=65_535)
    """Port for the poller's `/metrics`, `/healthz` and `/readyz`, on `http.host`; unset, the one after `http.port`."""

    @field_validator("headers", "header_files")
    @classmethod
    def _header_names(cls, headers: dict[str, Any]) -> dict[str, Any]:
        if not all(re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII) for name in headers):
            raise ValueError("a header's name has letters, digits and dashes, as X-Api-Key has")
        return headers

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for key in ("source", "password"):
            if getattr(self, key) and getattr(self, f"{key}_file"):
                raise ValueError(f"give {key} or {key}_file, not both")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        return self
