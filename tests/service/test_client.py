import time

from kafka.net.selector import NetworkSelector

from stream_tatsi.service.kafka import client  # noqa: F401


def test_a_moments_wait_for_the_processor_is_not_logged_as_a_stuck_client(caplog):
    async def held_up():
        time.sleep(0.15)
        return "done"

    selector = NetworkSelector()
    try:
        assert selector.run(held_up) == "done"
    finally:
        selector.close()
    assert "blocking the event loop" not in caplog.text
