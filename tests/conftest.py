import logging
import os
import shutil
import subprocess
import time
from contextlib import closing

import pytest
from hypothesis import settings

from stream_tatsi.offline.city import simulate
from tests.support import brokers
from tests.support.rig import COMMAND, Rig

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--broker", default=os.environ.get("TEST_BROKER", "embedded"),
                     help="embedded, apache, docker, or a cluster's host:port")  # fmt: skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "broker" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.broker)
        if item.get_closest_marker("apache") and config.getoption("--broker") != "apache":
            item.add_marker(pytest.mark.skip(reason="needs Apache Kafka: make test-kafka"))


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    with brokers.running(request.config.getoption("--broker"), tmp_path_factory.mktemp("broker")) as started:
        yield started


@pytest.fixture
def make_rig(broker, tmp_path, request):
    def make(**options):
        rig = Rig(broker, tmp_path, **options)
        request.addfinalizer(rig.close)
        return rig

    return make


@pytest.fixture
def rig(broker, tmp_path):
    with closing(Rig(broker, tmp_path)) as made:
        yield made


@pytest.fixture
def feed():
    """Three days of a small city, in slots of 30 minutes."""
    return simulate(sensors=16, days=3, slots=48, seed=1).feed()


@pytest.fixture
def cli(tmp_path):
    def run(*words, code=0):
        done = subprocess.run([*COMMAND, *map(str, words)], cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def written(tmp_path):
    """Makes a file that is old enough to be whole."""

    def write(content, name="in.xml"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        os.utime(path, (time.time() - 100,) * 2)
        return path

    return write


@pytest.fixture
def logged(monkeypatch):
    """The records of what the package logs in this process."""
    handler, records = logging.Handler(), []
    handler.emit = records.append
    monkeypatch.setattr(logging.getLogger("stream_tatsi"), "handlers", [handler])
    return records


@pytest.fixture
def tab():
    """Opens a page in Chromium, far from any feed's zone. A script error, or a request elsewhere, fails the test."""
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser, faults = playwright.chromium.launch(executable_path=shutil.which("chromium")), []

        def opened(url, width=1280, **options):
            page = browser.new_page(viewport={"width": width, "height": 800}, timezone_id="Asia/Kolkata", **options)
            home = url.partition("#")[0]
            page.on("pageerror", faults.append)
            page.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
            page.goto(url)
            return page

        yield opened
        assert not faults
