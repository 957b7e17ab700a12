"""The brokers that tests can run on. One that we own can be stopped and started."""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from stream_tatsi.service.demo.embedded import embedded_broker, free_port
from tests.support.apache import ApacheKafka


class Embedded:
    name = "embedded"

    def __init__(self, folder):
        self._folder, self._port, self._running = folder, free_port(), ExitStack()
        self.address = f"127.0.0.1:{self._port}"

    def start(self):
        self._running.enter_context(embedded_broker(self._folder, self._port))

    def stop(self):
        self._running.close()


@contextmanager
def running(choice, folder, **options):
    """`choice` is embedded, apache, docker, or an address."""
    if choice == "docker":
        from testcontainers.kafka import KafkaContainer

        with KafkaContainer().with_kraft() as container:
            yield SimpleNamespace(name=choice, address=container.get_bootstrap_server())
    elif choice in ("embedded", "apache"):
        broker = Embedded(folder) if choice == "embedded" else ApacheKafka(folder, **options)
        broker.start()
        try:
            yield broker
        finally:
            broker.stop()
    else:
        yield SimpleNamespace(name="address", address=choice)
