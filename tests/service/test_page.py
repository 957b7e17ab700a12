"""An operator's tasks in a browser, on 320 sensors in three shards, in New York's zone."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from stream_tatsi.offline.city import simulate
from stream_tatsi.service.kafka.partitioning import partition_of
from tests.service.test_outages import stopped
from tests.support.data import reading, stamp
from tests.support.notices import between, ms
from tests.support.rig import until

pytestmark = pytest.mark.slow
HOUR, LONG = 3600, "urn:agency:district-4:loop-detector:station:"
HOSTILE = "<img src=x onerror=\"document.title='hacked'\">"
IDS = [str(n) for n in range(1, 316)] + ["Straße 7", "Émile-Zola", HOSTILE, f"{LONG}0001", f"{LONG}0002"]
STUCK, SILENT = "20", [*IDS[100:144], HOSTILE]
END = 64  # hours after the first midnight in UTC: noon on 17 April in New York


def send(rig, *readings):
    for one in readings:
        rig.send(one, partition=partition_of(one["sensor_id"].encode(), 3))


def tick(rig, hours):
    for partition in range(3):
        rig.send(reading("tick", hours * HOUR + 60, 0), partition=partition)


def closed(daemon, hours):
    until(lambda: [one["last_slot"] for one in daemon.shards().values()] == [stamp((hours - 0.5) * HOUR)] * 3)


@pytest.fixture
def daemon(rig, cli):
    rig.configure(input={"unit": "km/h"})
    rig.configure(
        time={"timezone": "America/New_York"}, kafka={"scope": "partition", "create_topics": True},
        forecast={"ahead": "1h"}, sensors={"screen_noise": False, "screen_spikes": False},
    )  # fmt: skip
    feed = replace(simulate(320, 3, 48).feed(complete=True), ids=np.array(IDS, object))
    feed.values[between(feed, STUCK, 52)] = 33
    with (rig.folder / "list.csv").open("w") as file:
        rows = [
            (one, f"Site {n}", f"Route {n // 8}", 8 - n % 8, 40 + n // 8 / 100, -74 + n % 8 / 100)
            for n, one in enumerate(IDS)
        ]
        csv.writer(file).writerows([("sensor_id", "name", "road", "position", "latitude", "longitude"), *rows])
    cli("sensors", "load", "list.csv", "-c", rig.config())
    cli(
        "notices",
        "add",
        "30",
        "works",
        "--from",
        stamp(50 * HOUR),
        "--until",
        stamp(80 * HOUR),
        "--note",
        HOSTILE,
        "-c",
        rig.config(),
    )
    rig.replay(
        feed.only((feed.times < ms(END)) & ~(np.isin(feed.ids[feed.sensors], SILENT) & (feed.times >= ms(58)))),
        batch=200,
    )
    tick(rig, END)
    closed(daemon := rig.start().ready(), END)
    return daemon


def test_finding_a_sensor_and_what_it_did_in_a_browser(daemon, rig, tab):
    page = tab(daemon.url)
    expect(page.locator(".strip")).to_have_count(8)  # the roads then stay, hidden, with a day picker of their own
    search, chosen, readout = page.get_by_label("Find a sensor"), page.locator("#chosen"), page.locator("#readout")
    for typed, wanted in [
        ("1", "1"),
        ("31", "31"),
        ("  emile-zola ", "Émile-Zola"),
        ("STRASSE  7", "Straße 7"),
        ("site 4", "5"),
        (HOSTILE, HOSTILE),
    ]:
        search.fill(typed)
        search.press("Enter")
        expect(chosen).to_have_text(wanted)
    assert page.title() == "stream-tatsi" and not page.locator("img").count()
    search.fill("nobody")
    expect(page.locator("#found")).to_have_text("No sensor matches “nobody”.")
    search.fill("station:000")
    expect(page.locator("#found a")).to_have_count(2)
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(chosen).to_have_text(f"{LONG}0002")

    page.goto(f"{daemon.url}#/sensor?id={STUCK}")
    expect(page.locator("#finding")).to_contain_text(
        re.compile(r"Stuck since 17 Apr 2024, 0[0-2]:\d0 (GMT-4|EDT): \d+ readings in a row of 33 km/h")
    )
    expect(readout).to_contain_text(
        re.compile(r"11:30 .* Its reading of 33.0 km/h was screened out, as the sensor was stuck. Estimated at")
    )
    assert page.locator("#chart .kept-out").get_attribute("d").count("M") >= 20 and page.locator(
        "#chart .forecast"
    ).get_attribute("d")
    chart = page.locator("#chart")
    chart.hover(position={"x": 36 + (chart.bounding_box()["width"] - 36) * 16.5 / 48, "y": 50})
    expect(readout).to_contain_text("17 Apr 2024, 08:00")
    page.get_by_role("link", name="Previous day").click()
    expect(readout).to_contain_text("16 Apr 2024")
    chart.focus()
    for key in ("Home", "PageDown", "ArrowRight"):
        page.keyboard.press(key)
    page.reload()
    expect(readout).to_contain_text(re.compile(r"16 Apr 2024, 01:30 \S+ Observed \d+\.\d km/h"))
    page.get_by_role("combobox", name="Day").select_option(index=2)
    expect(readout).to_contain_text("15 Apr 2024")
    page.get_by_text("Every slot as a table").click()
    expect(page.locator("#slots tbody tr")).to_have_count(48)

    page.goto(f"{daemon.url}#/sensor?id={SILENT[0]}&at=20")
    expect(readout).to_contain_text("No reading came. Estimated at")
    send(rig, reading(SILENT[0], 62 * HOUR, 23))
    expect(readout).to_contain_text(re.compile(r"10:00 \S+ Observed 23.0 km/h"))
    page.goto(f"{daemon.url}#/sensor?id=nobody")
    expect(page.locator("#sensor")).to_contain_text("There is no sensor “nobody” here")


def test_the_roads_and_the_detectors_in_a_browser(daemon, rig, tab):
    page = tab(f"{daemon.url}#/roads?road=Route 39")
    strips = page.locator(".strip")
    expect(strips).to_have_count(8)
    assert strips.evaluate_all("all => all.map(one => one.dataset.key)") == IDS[:311:-1]
    assert all(one["height"] >= 24 for one in (strip.bounding_box() for strip in strips.all()))
    assert page.locator(".label").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")
    colours = "c => new Set(new Uint32Array(c.getContext('2d').getImageData(0, 0, c.width, c.height).data.buffer)).size"
    assert page.locator("#map").evaluate(colours) > 50 and strips.first.locator("canvas").evaluate(colours) > 5
    strips.last.locator("canvas").hover(position={"x": 3, "y": 5})
    expect(page.locator("#heatmap-readout")).to_have_text(re.compile(r"313 at 00:00: \d+\.\d km/h, observed"))
    page.get_by_role("link", name="+1h").click()
    expect(page.locator("#ranking")).to_contain_text("Slowest roads in 1h")
    strips.nth(1).focus()
    page.keyboard.press("Enter")
    expect(page.locator("#chosen")).to_have_text(f"{LONG}0001")

    page.get_by_role("link", name="Detectors (46)").click()
    page.get_by_role("link", name="silent 45").click()
    rows = page.locator("#detectors table").first.locator("tbody tr")
    expect(rows).to_have_count(45)
    with page.expect_download() as download:
        page.get_by_text("Export 45 as CSV").click()
    with download.value.path().open() as file:
        assert [row["sensor_id"] for row in csv.DictReader(file)] == SILENT
    rows.nth(3).get_by_role("link").focus()
    rows.nth(5).get_by_role("link").evaluate("one => getSelection().selectAllChildren(one)")
    send(rig, *(reading(one, END * HOUR, 50) for one in SILENT[:2]))
    for partition in range(3):  # the other sensors report as well
        own = [one for one in IDS if one not in SILENT and partition_of(one.encode(), 3) == partition]
        rig.send([reading(one, END * HOUR, 33 if one == STUCK else 60) for one in own], partition=partition)
    tick(rig, END + 0.5)
    expect(rows).to_have_count(43)
    assert page.evaluate("[document.activeElement.textContent, String(getSelection())]")[1] == SILENT[5]
    rows.nth(7).get_by_role("link").focus()
    with page.expect_response(re.compile("api/sensors")), page.expect_response(re.compile("api/notices")):
        page.wait_for_timeout(4500)
    assert page.evaluate("document.activeElement.textContent") == SILENT[9]
    page.get_by_role("link", name="All 320").click()
    page.locator("#detectors").get_by_label("Next page").click()
    expect(page.locator("#detectors")).to_contain_text("51–100 of 320")  # noqa: RUF001
    page.get_by_role("link", name="works 1").click()
    expect(rows).to_contain_text([re.compile(r"a notice says works until 18 Apr 2024, 04:00")])
    assert not re.search(r"\dT\d\d:|UTC", page.inner_text("body")) and not page.locator("img").count()

    phone = tab(daemon.url, width=390, color_scheme="dark")
    for view, sign in (
        ("roads", ".strip"),
        ("feed", ".tile"),
        ("detectors", "td"),
        (f"sensor?id={LONG}0001", "#chart"),
    ):
        phone.goto(f"{daemon.url}#/{view}")
        expect(phone.locator(f"main > div:not([hidden]) {sign}").first).to_be_visible()
        assert phone.evaluate("document.documentElement.scrollWidth") == 390, view
    assert phone.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(17, 22, 29)"


def test_the_pill_tells_of_a_failing_feed_and_a_restart_claims_nothing_in_a_browser(daemon, rig, tab):
    page = tab(f"{daemon.url}#/feed")
    pill = page.locator("#verdict")
    expect(pill).to_have_text("all is well")
    expect(page.locator("#feed")).to_contain_text(re.compile(r"published \d+ s ago"))
    send(rig, *(reading(one, END * HOUR, 50) for one in IDS[:15]))
    tick(rig, END + 0.5)
    expect(pill).to_have_text("few sensors are reporting")
    expect(pill).to_have_class("pill unwell")
    rig.send(*[[reading(one, END * HOUR + 1800) | {"speed": "fast"} for one in IDS]] * 8)
    expect(page.locator("#banner")).to_contain_text(re.compile("No reading is usable|Readings are being rejected"))
    expect(page.locator("#feed")).to_contain_text(re.compile(r"bad_speed\s*rejected\s*2,560"))

    assert daemon.stop() == 0
    closed(daemon := rig.start().ready(), END + 0.5)
    page = tab(f"{daemon.url}#/feed")
    expect(page.locator("#feed")).to_contain_text("none published since this member took over")


@pytest.mark.apache
def test_the_page_owns_up_when_the_broker_is_gone_and_when_the_daemon_is_killed(daemon, broker, tab):
    page = tab(f"{daemon.url}#/feed")
    pill, lag = page.locator("#verdict"), page.locator("[data-key=Lag] b")
    expect(lag).to_have_text("0")
    with stopped(broker):
        expect(pill).to_have_class("pill unwell", timeout=60_000)
        expect(page.locator("#banner")).to_contain_text("Kafka")
        assert lag.all_inner_texts() in ([], ["unknown"])
    expect(pill).to_have_text("all is well", timeout=120_000)
    daemon.kill()
    expect(pill).to_have_text("the daemon does not answer", timeout=15_000)
    expect(page.locator("#banner")).to_contain_text("Everything below is from then")
    assert (
        "active" not in page.inner_text("header")
        and float(page.locator("main").evaluate("one => getComputedStyle(one).opacity")) < 0.5
    )
