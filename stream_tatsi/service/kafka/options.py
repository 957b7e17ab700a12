"""The options that every client of a cluster gets: how to sign in, and the user's own."""

from typing import Any

from kafka import errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from stream_tatsi.service.remote.access import secret, tls
from stream_tatsi.service.remote.tokens import NoTokenError, Tokens
from stream_tatsi.settings import KafkaSettings


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        try:
            return self._tokens.current()
        except NoTokenError as error:  # as an error that the client tries again after
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def signing_in(settings: KafkaSettings, tokens: Tokens | None) -> dict[str, Any]:
    options: dict[str, Any] = {"security_protocol": settings.security_protocol}
    if settings.security_protocol.endswith("SSL"):
        identity = settings.ssl_certfile, settings.ssl_keyfile, secret(settings, "kafka.ssl_password")
        context = tls("kafka.ssl", settings.ssl_cafile, identity)
        context.check_hostname = settings.ssl_check_hostname
        options |= {"ssl_context": context, "ssl_check_hostname": settings.ssl_check_hostname}
    if tokens is not None:
        extensions = dict(pair.split("=", 1) for pair in settings.oauth_extensions)
        options |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": _TokenProvider(tokens, extensions)}
    elif settings.security_protocol.startswith("SASL"):
        options |= {
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.sasl_username,
            "sasl_plain_password": secret(settings, "kafka.sasl_password"),
        }
    return options


def users_options(settings: KafkaSettings, kind: Any) -> dict[str, Any]:
    """Those under `[kafka.client]` that this kind of client has."""
    return {name: value for name, value in settings.client.items() if name in kind.DEFAULT_CONFIG}
