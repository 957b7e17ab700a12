"""A slow network and a hung broker, both on loopback."""

import select
import socket
import threading
import time
from contextlib import contextmanager, suppress


class DelayingProxy:
    """Passes connections on to a local port, holding back what is sent each way.

    With `corked`, the last bytes before a close arrive in one packet with it.
    """

    def __init__(self, port, seconds, corked=False):
        self._port, self._seconds, self._corked = port, seconds, corked
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            near, _ = self._server.accept()
            try:
                far = socket.create_connection(("127.0.0.1", self._port))
            except OSError:
                near.close()
                continue
            for pair in ((near, far), (far, near)):
                pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, target):
        with source, suppress(OSError):
            while data := source.recv(2**20):
                time.sleep(self._seconds)
                ends = self._corked and select.select([source], [], [], 0)[0] and not source.recv(1, socket.MSG_PEEK)
                target.sendall(data, socket.MSG_MORE if ends else 0)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


@contextmanager
def hung_broker():
    """An address that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0), backlog=100) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"
