"""Mends two faults in how the client reads its sockets.

It drops a reply that it reads together with the end of the connection, and a broker that refuses a login says so and
hangs up at once. It also reads 4 KiB at a time, and has to win the interpreter's lock back after each.
"""

from collections.abc import Callable
from typing import Any

from kafka.net import transport

_PIECE = 2**16
_Received = tuple[bytes, Exception | None]


def _reply_first(receive: Callable[[Any], _Received]) -> Callable[[Any], _Received]:
    def received(connection: Any) -> _Received:
        if (ending := getattr(connection, "_ending", None)) is not None:
            return b"", ending
        data, connection._ending = receive(_InLargePieces(connection))
        # A socket that has ended stays readable, so we are called again as soon as the reply has been dealt with.
        return data, None if data else connection._ending

    return received


class _InLargePieces:
    """Stands in for a connection and its socket during a read."""

    def __init__(self, connection: Any) -> None:
        self._connection, self._sock = connection, self

    def recv(self, size: int) -> Any:
        return self._connection._sock.recv(max(size, _PIECE))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def __str__(self) -> str:
        return str(self._connection)


def mend_reads() -> None:
    for name in ("KafkaTCPTransport", "KafkaSSLTransport"):
        kind: Any = getattr(transport, name, None)
        if kind is not None and "_sock_recv" in vars(kind):  # a later client may have been rebuilt
            kind._sock_recv = _reply_first(kind._sock_recv)
