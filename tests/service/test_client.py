import time

from kafka.net import selector

from stream_tatsi.service.kafka import client  # noqa: F401


def test_a_moments_wait_for_the_processor_is_not_logged_as_a_stuck_client(monkeypatch):
    async def held_up():
        time.sleep(0.15)
        return "done"

    monkeypatch.setattr(selector.log, "warning", (warnings := []).append)
    loop = selector.NetworkSelector()
    try:
        assert loop.run(held_up) == "done"
    finally:
        loop.close()
    assert not warnings
