"""Mends a fault in the client, which drops a reply that it reads together with the end of the connection.

A broker that refuses a login says so and hangs up at once. The quicker the machine, the more surely the reason is lost.
"""

from collections.abc import Callable
from typing import Any

from kafka.net import transport

_Received = tuple[bytes, Exception | None]


def _reply_first(receive: Callable[[Any], _Received]) -> Callable[[Any], _Received]:
    def received(connection: Any) -> _Received:
        if (ending := getattr(connection, "_ending", None)) is not None:
            return b"", ending
        data, connection._ending = receive(connection)
        # A socket that has ended stays readable, so we are called again as soon as the reply has been dealt with.
        return data, None if data else connection._ending

    return received


def keep_last_words() -> None:
    for name in ("KafkaTCPTransport", "KafkaSSLTransport"):
        kind: Any = getattr(transport, name, None)
        if kind is not None and "_sock_recv" in vars(kind):  # a later client may have been rebuilt
            kind._sock_recv = _reply_first(kind._sock_recv)
