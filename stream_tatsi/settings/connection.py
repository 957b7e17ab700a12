"""The settings that say how to reach Kafka and the schema registry."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from stream_tatsi.settings import client_options
from stream_tatsi.settings.types import (
    Conditions,
    Count,
    Duration,
    Lower,
    Section,
    Topic,
    Upper,
    Url,
)


class KafkaSettings(Section):
    bootstrap_servers: str = "localhost:9092"
    """Brokers to start from, as `host:port`, separated by commas."""
    group_id: str = Field("stream-tatsi", min_length=1, max_length=200)
    """Daemons with the same group share the work and stand in for each other."""
    input_topic: Topic = "speed.readings"
    """Readings, keyed by sensor."""
    output_topic: Topic = "speed.imputed"
    """Estimates, keyed by sensor."""
    flow_topic: Topic = "flow.imputed"
    """The same for [flows](measures.md)."""
    occupancy_topic: Topic = "occupancy.imputed"
    """And for occupancies."""
    forecast_topic: Topic = "speed.forecast"
    """[Forecasts](forecasts.md), if `forecast.ahead` is set."""
    flow_forecast_topic: Topic = "flow.forecast"
    """The same for flows, if `forecast.measures` has them."""
    occupancy_forecast_topic: Topic = "occupancy.forecast"
    """And for occupancies."""
    dead_letter_topic: Topic = "speed.rejected"
    """Messages that could not be used, with the reason."""
    notices_topic: Topic | None = None
    """The [sensor list and notices](daily.md); unset, the group id followed by `.notices`. Their commands create it."""
    scope: Annotated[Literal["topic", "partition"], Lower] = "topic"
    """What one model covers: the whole `topic`, or one `partition`."""
    delivery: Annotated[Literal["at_least_once", "exactly_once"], Lower] = "at_least_once"
    """`at_least_once`, or [`exactly_once`](messages.md#exactly-once) for consumers that read only what is committed."""
    create_topics: bool = False
    """Create the topics for input, output, forecasts and dead letters when they are missing."""
    partitions: Count = Field(3, ge=1, le=10_000)
    """Partitions of a topic that is created."""
    replication_factor: Count | None = Field(None, ge=1, le=32)
    """Replicas of a topic that is created; unset, one on each broker, up to three."""
    stall_after: Duration = Field(timedelta(seconds=30), ge=timedelta(seconds=1))
    """After this long out of its group, or without progress on input that is due, a member reconnects and reloads."""
    session_timeout: Duration = Field(timedelta(seconds=10), ge=timedelta(seconds=1))
    """A member unheard of for this long loses its shards."""
    max_poll_interval: Duration = Field(timedelta(minutes=5), ge=timedelta(seconds=1))
    """A member that is stuck for this long, or cannot mend itself though Kafka answers, fails `/healthz`."""
    skip_corrupt: bool = False
    """Make a dead letter of a batch that [fails its checksum](failures.md#damaged-input), and do not wait for it."""
    compression: Annotated[Literal["none", "gzip", "lz4", "snappy", "zstd"], Lower] = "none"
    """Codec for what is published: `none`, `gzip`, `lz4`, `snappy` or `zstd`. All are read."""
    security_protocol: Annotated[Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"], Upper] = "PLAINTEXT"
    """`PLAINTEXT`, `SSL`, `SASL_PLAINTEXT` or `SASL_SSL`."""
    ssl_cafile: Path | None = None
    """Certificates to trust (PEM); unset, the system's."""
    ssl_certfile: Path | None = None
    """Client certificate (PEM) for mutual TLS."""
    ssl_keyfile: Path | None = None
    """Its private key (PEM)."""
    ssl_password: SecretStr | None = None
    """The key's password. Best given as a variable."""
    ssl_password_file: Path | None = None
    """A file holding that password."""
    ssl_check_hostname: bool = True
    """Require the broker's certificate to match its name."""
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"], Upper
    ] = "PLAIN"
    """`PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512`, `OAUTHBEARER` or `AWS_MSK_IAM`."""
    sasl_username: str | None = None
    """The SASL user."""
    sasl_password: SecretStr | None = None
    """The SASL password. Best given as a variable."""
    sasl_password_file: Path | None = None
    """A file holding that password."""
    oauth_token_url: Url | None = None
    """For `OAUTHBEARER`: where client credentials are exchanged for a token."""
    oauth_client_id: str | None = None
    """The client's id there."""
    oauth_client_secret: SecretStr | None = None
    """Its secret. Best given as a variable."""
    oauth_client_secret_file: Path | None = None
    """A file holding that secret."""
    oauth_scope: str | None = None
    """The scopes to ask for, separated by spaces."""
    oauth_cafile: Path | None = None
    """Certificates to trust for the token server (PEM); unset, the system's."""
    oauth_token_file: Path | None = None
    """In place of a token server: a file in which something else keeps a fresh token."""
    oauth_extensions: Conditions = Field([])
    """What to send the broker beside the token, such as `logicalCluster=lkc-123`."""
    aws_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    """For `AWS_MSK_IAM`: the cluster's region. Credentials are found as AWS's own tools find them."""
    client: Annotated[dict[str, int | str], BeforeValidator(client_options.checked)] = Field({})
    """[Other options](security.md#other-client-options) for the Kafka client, such as `max_request_size`."""

    def group_topic(self, ending: str) -> str:
        return re.sub(r"[^A-Za-z0-9._-]", "_", self.group_id) + ending

    @property
    def notices(self) -> str:
        return self.notices_topic or self.group_topic(".notices")

    @property
    def uses_tokens(self) -> bool:
        return self.sasl_mechanism in ("OAUTHBEARER", "AWS_MSK_IAM")

    @field_validator("oauth_extensions")
    @classmethod
    def _pairs(cls, pairs: list[str]) -> list[str]:
        if not all(re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair) for pair in pairs):
            raise ValueError('write each as "name=value", with only letters in the name')
        return pairs

    @model_validator(mode="after")
    def _has_a_source_of_tokens(self) -> Self:
        has_secret = self.oauth_client_secret or self.oauth_client_secret_file
        is_client = self.oauth_token_url and self.oauth_client_id and has_secret
        if self.sasl_mechanism == "OAUTHBEARER" and bool(is_client) == bool(self.oauth_token_file):
            raise ValueError(
                "OAUTHBEARER needs either oauth_token_file, or oauth_token_url with oauth_client_id and "
                "oauth_client_secret (or oauth_client_secret_file)"
            )
        if (self.oauth_token_url or self.oauth_token_file) and self.sasl_mechanism != "OAUTHBEARER":
            raise ValueError('tokens need sasl_mechanism = "OAUTHBEARER"')
        if (self.sasl_mechanism == "AWS_MSK_IAM") != bool(self.aws_region):
            raise ValueError('aws_region and sasl_mechanism = "AWS_MSK_IAM" need each other')
        if self.uses_tokens and not self.security_protocol.startswith("SASL"):
            raise ValueError(f'{self.sasl_mechanism} needs security_protocol "SASL_SSL" or "SASL_PLAINTEXT"')
        return self

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _addresses(cls, value: Any) -> str:
        parts = [str(part).strip() for part in (value if isinstance(value, list) else str(value).split(","))]
        found = [re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:.]+\])(?::(\d{1,5}))?", part) for part in parts]
        if not found or not all(match and int(match[1] or 0) < 2**16 for match in found):
            raise ValueError('write addresses as "host:9092" or "one:9092,two:9092"')
        return ",".join(parts)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.input_topic in (self.output_topic, self.dead_letter_topic):
            raise ValueError("input_topic must differ from output_topic and dead_letter_topic")
        if self.notices_topic in (self.input_topic, self.output_topic, self.dead_letter_topic):
            raise ValueError("notices_topic must be a topic of its own")
        has_password = bool(self.sasl_password or self.sasl_password_file)
        if self.security_protocol.startswith("SASL") and not (
            self.uses_tokens or (self.sasl_username and has_password)
        ):
            raise ValueError("SASL needs sasl_username, and sasl_password or sasl_password_file")
        if has_password and not self.security_protocol.startswith("SASL"):
            raise ValueError('a SASL password needs security_protocol "SASL_SSL" or "SASL_PLAINTEXT"')
        if (self.ssl_cafile or self.ssl_certfile) and not self.security_protocol.endswith("SSL"):
            raise ValueError('certificates need security_protocol "SSL" or "SASL_SSL"')
        return self


class RegistrySettings(Section):
    url: Url | None = None
    """A [schema registry](schemas.md) with Confluent's REST API, for any format but `json`."""
    username: str | None = None
    """The user, or API key, for basic authentication."""
    password: SecretStr | None = None
    """Its password. Best given as a variable."""
    password_file: Path | None = None
    """A file holding that password."""
    token: SecretStr | None = None
    """A bearer token, in place of a user and password."""
    token_file: Path | None = None
    """A file holding that token. It is read for every request."""
    ssl_cafile: Path | None = None
    """Certificates to trust (PEM); unset, the system's."""
    ssl_certfile: Path | None = None
    """Client certificate (PEM) for mutual TLS."""
    ssl_keyfile: Path | None = None
    """Its private key (PEM)."""
    ssl_password: SecretStr | None = None
    """The key's password."""
    ssl_password_file: Path | None = None
    """A file holding that password."""
    auto_register: bool = True
    """Register our own schemas if they are not there. Off, they are only looked up."""

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("username and password (or password_file) need each other")
        if self.username and (self.token or self.token_file):
            raise ValueError("give a username or a token, not both")
        return self
