import socket
import threading

import psutil
import pytest

from stream_tatsi.service.demo.embedded import embedded_broker, free_port


def test_a_free_port_is_not_given_out_twice_before_its_server_starts():
    ports = [free_port() for _ in range(400)]
    assert len(set(ports)) == len(ports)
    with socket.create_server(("127.0.0.1", ports[0])) as server:
        assert server.getsockname()[1] == ports[0]


def test_after_ctrl_c_a_slow_broker_has_ended_before_its_folder_is_removed(tmp_path):
    with pytest.raises(KeyboardInterrupt), embedded_broker(tmp_path):
        broker = next(one for one in psutil.Process().children(recursive=True) if one.name() == "noida-db"
                      and str(tmp_path) in one.cmdline())  # fmt: skip
        broker.suspend()
        threading.Timer(1, broker.resume).start()
        raise KeyboardInterrupt
    assert not broker.is_running()
