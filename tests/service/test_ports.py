import socket

from stream_tatsi.service.demo.embedded import free_port


def test_a_free_port_is_not_given_out_twice_before_its_server_starts():
    ports = [free_port() for _ in range(400)]
    assert len(set(ports)) == len(ports)
    with socket.create_server(("127.0.0.1", ports[0])) as server:
        assert server.getsockname()[1] == ports[0]
