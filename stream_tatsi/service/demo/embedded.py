"""A Kafka-protocol server from a wheel, for the demo and for tests."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from stream_tatsi.errors import BrokerError, SettingsError

# Stops the broker when our end of its pipe closes, which happens even if we are killed outright.
_KEEPER = """
import subprocess, sys
broker = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)
sys.stdin.read()
broker.terminate()
try:
    broker.wait(10)
except subprocess.TimeoutExpired:
    broker.kill()
    broker.wait()
"""


def free_port() -> int:
    """One that the system will give to no one else for about a minute. Its server must set SO_REUSEADDR, as most do."""
    with socket.create_server(("127.0.0.1", 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()  # the end that closes first keeps its port, in TIME_WAIT
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def embedded_broker(folder: Path, port: int | None = None) -> Iterator[str]:
    """Yields its address."""
    try:
        binary = files("noida_db") / "noida-db"  # the console script would not pass signals on
    except ModuleNotFoundError:
        raise SettingsError('The demo needs the embedded broker. In a clone: pip install ".[demo]"') from None
    port = port or free_port()
    options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", str(port), "--data-dir", str(folder)]
    command = [sys.executable, "-I", "-c", _KEEPER, str(binary), "start", *options]
    quiet = subprocess.DEVNULL
    keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    try:
        deadline = time.monotonic() + 20
        while not is_listening(port):
            if time.monotonic() > deadline:
                raise BrokerError("The embedded broker did not start. It runs on Linux and macOS.")
            time.sleep(0.05)
        yield f"127.0.0.1:{port}"
    finally:
        # After Ctrl-C, `with` would not wait, and the broker would still be writing as its folder is removed.
        keeper.communicate()
