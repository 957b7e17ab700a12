"""Questions over HTTP, and the export, beside a real daemon. The answers must agree with its topics."""

import csv
import io
import json
from dataclasses import replace
from datetime import datetime, timedelta

import httpx
import jsonschema
import numpy as np
import polars as pl
import pytest
from openapi_spec_validator import validate

from stream_tatsi import impute
from stream_tatsi.formats.files.writer import readings_frame
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import Settings
from tests.service.test_measures import with_measures
from tests.support.data import reading, stamp
from tests.support.notices import between, ms
from tests.support.rig import undisturbed, until

CITY = simulate(sensors=16, days=4, slots=48, seed=4)
STUCK, SILENT, IGNORED, CORRECTED, ABSENT = CITY.ids[1], CITY.ids[2], CITY.ids[9], CITY.ids[10], CITY.ids[12]
HOUR, MAPS = 3600, "https://maps.example.org"
LIST = "sensor_id,name,road,position,latitude,longitude\n" + "".join(
    f"{sensor},{'=Été' if not n else f'Site {n}'},A{n // 8},{8 - n % 8},{50 + n / 100},{n / 100}\n"
    for n, sensor in enumerate(CITY.ids)
)


def client_of(daemon):
    return httpx.Client(base_url=daemon.url + "api/", trust_env=False, timeout=30)


def standing(rig, topic=None):
    values = sorted(rig.messages(topic), key=lambda value: value["revision"])
    return {(value["sensor_id"], value["timestamp"]): value for value in values}


def troubled(feed):
    """It ends at noon on its fourth day."""
    feed.values[between(feed, STUCK, 50, 70)] = 33
    return feed.only((feed.times < ms(84)) & ~between(feed, SILENT, 80) & ~between(feed, ABSENT, 0))


@pytest.fixture
def asked(rig, cli):
    rig.configure(forecast={"ahead": "1h"}, output={"include_observed": True}, http={"allowed_origins": [MAPS]})
    feeds = [troubled(CITY.feed(one)) for one in with_measures(rig, ["speed", "flow"]).values()]
    (rig.folder / "list.csv").write_text(LIST)
    cli("sensors", "load", "list.csv", "-c", rig.config())
    cli("notices", "add", IGNORED, "ignore", "--from", stamp(76 * HOUR), "-c", rig.config())
    daemon = rig.start().ready()
    with client_of(daemon) as client:
        assert client.get("latest").status_code == 503
        rig.replay(feeds, batch=50)
        rig.finish(feeds[0])
        for measure in ("flow", "speed"):
            until(lambda: client.get("latest", params={"measure": measure}).json().get("slot_end") == stamp(84 * HOUR))  # noqa: B023
        yield client, daemon


@pytest.mark.slow
def test_the_latest_values_are_those_on_the_topics_in_every_form(asked, rig):
    (client, _), last = asked, stamp(83.5 * HOUR)
    until(
        lambda: (
            sum(time == last for _, time in standing(rig))
            == 16
            == sum(time == last for _, time in standing(rig, f"{rig.name}.flow"))
        )
    )
    answer, speeds, flows = client.get("latest"), standing(rig), standing(rig, f"{rig.name}.flow")
    forecasts = until(
        lambda: {one["sensor_id"]: one for one in rig.messages(rig.forecasts) if one["issued"] == stamp(84 * HOUR)}
    )
    document = answer.json()
    sensors = {one["sensor_id"]: one for one in document["sensors"]}
    assert list(sensors) == CITY.ids and (document["timestamp"], document["shards"], document["complete"]) == (
        last,
        ["all"],
        True,
    )
    assert document["age_seconds"] == pytest.approx(datetime.now().timestamp() - ms(84) / 1000, abs=60)
    for sensor, one in sensors.items():
        assert speeds[sensor, last].items() <= one.items() and one["flow"] == flows[sensor, last]["flow"]
        assert (one["forecast_1h"], one["forecast_1h_upper"]) == (
            forecasts[sensor]["speed"],
            forecasts[sensor]["upper"],
        )
    assert [sensors[one]["status"] for one in (SILENT, IGNORED, ABSENT)] == ["silent", "ignored", "never reported"]

    rows = list(csv.DictReader(io.StringIO(client.get("latest?format=csv").text)))
    assert [float(row["speed"]) for row in rows] == [one["speed"] for one in sensors.values()] and rows[0][
        "name"
    ] == "'=Été"
    feature = (features := client.get("latest?format=geojson").json())["features"][3]
    assert (
        feature["geometry"] == {"type": "Point", "coordinates": [0.03, 50.03]}
        and feature["properties"] == sensors[CITY.ids[3]]
    )

    def chosen(query):
        return [one["sensor_id"] for one in client.get(f"latest?{query}").json()["sensors"]]

    assert chosen("road=A1&bbox=0.085,50,0.105,51") == chosen(f"id={IGNORED},{CORRECTED}") == [IGNORED, CORRECTED]
    assert chosen("search=+ETE") == chosen("limit=1") == CITY.ids[:1] and chosen("id=nobody") == []
    assert chosen("status=never_reported&source=imputed") == [ABSENT]
    assert client.get("latest?fields=speed&offset=15").json()["sensors"] == [{"speed": sensors[CITY.ids[15]]["speed"]}]
    for query in (
        "format=xml",
        "fields=sped",
        "bbox=1,2,3",
        "bbox=nan,0,0,0",
        "sensor=1",
        "limit=-1",
        "measure=occupancy",
    ):
        assert client.get(f"latest?{query}").status_code == 400, query

    validate(description := client.get("openapi.json").json())
    for path in ("latest", "sensors", "heatmap", "notices", "status", f"sensor?id={STUCK}&day=2024-04-17"):
        kinds = description["paths"][f"/api/{path.partition('?')[0]}"]["get"]["responses"]["200"]["content"]
        schema = kinds["application/json"]["schema"]
        jsonschema.validate(found := client.get(path).json(), description | schema)
        assert schema["properties"].keys() - {"name"} <= found.keys()
    jsonschema.validate(
        features,
        description
        | description["paths"]["/api/latest"]["get"]["responses"]["200"]["content"]["application/geo+json"]["schema"],
    )

    plain = client.get("latest", headers={"Accept-Encoding": "identity", "Origin": "https://other.example.org"})
    assert answer.headers["Content-Encoding"] == "gzip" and plain.json()["sensors"] == document["sensors"]
    assert "Access-Control-Allow-Origin" not in plain.headers and client.options("latest").status_code == 501
    known = {"If-None-Match": answer.headers["ETag"], "Origin": MAPS}
    again = client.get("latest", headers=known)
    assert (again.status_code, again.content, again.headers["Access-Control-Allow-Origin"]) == (304, b"", MAPS)
    assert client.options("latest", headers={"Origin": MAPS}).headers["Access-Control-Allow-Headers"] == "If-None-Match"
    rig.send(reading(SILENT, 83.6 * HOUR, 41))  # late
    until(lambda: client.get("latest", headers=known).status_code == 200)
    late = client.get(f"latest?id={SILENT}").json()["sensors"][0]
    until(lambda: standing(rig)[SILENT, last].items() <= late.items())
    assert (late["speed"], late["source"], late["revision"]) == (41, "observed", 1)


@pytest.mark.slow
def test_a_sensors_days_say_what_became_of_each_cell_and_survive_a_restart(asked, rig):
    client, daemon = asked
    rig.send(reading(CORRECTED, 30 * HOUR, 12) | {"replace": True}, reading(SILENT, 81 * HOUR, 41))
    for partition in range(3):
        rig.send(reading("tick", 84.6 * HOUR, 0), partition=partition)
    until(lambda: client.get("latest").json()["timestamp"] == stamp(84 * HOUR))

    def day(sensor, date):
        return client.get("sensor", params={"id": sensor, "day": f"2024-04-{date}"}).json()

    def differences(values):
        for sensor, date in [(sensor, date) for sensor in CITY.ids for date in (17, 18)]:
            series = day(sensor, date)
            for at, cell in enumerate(series["cells"]):
                value = values.get((sensor, stamp((date - 15) * 24 * HOUR + at * 1800)), {})
                shown = [
                    series[name][at] for name in ("readings", "estimates", "kept_out") if series[name][at] is not None
                ][:1]
                wanted = [[value["speed"]], value["upper"], value["revision"]] if value else [[], None, None]
                if [shown, series["upper"][at], series["revisions"][at]] != wanted or bool(cell) != bool(value):
                    yield sensor, date, at

    until(lambda: len([1 for _, time in standing(rig) if time == stamp(84 * HOUR)]) == 16)
    assert list(differences(standing(rig))) == []
    stuck = day(STUCK, 17)
    screened = [at for at, cell in enumerate(stuck["cells"]) if cell == "screened"]
    assert len(screened) > 25 and {(stuck["kept_out"][at], stuck["reasons"][at]) for at in screened} == {(33, "stuck")}
    assert (
        day(SILENT, 18)["cells"][17:20] == ["missing", "observed", "missing"] and day(SILENT, 18)["cells"][25] is None
    )
    assert "ignored" in day(IGNORED, 18)["cells"][8:] and day(IGNORED, 18)["notices"][0]["action"] == "ignore"
    old = day(CORRECTED, 16)
    assert (old["cells"][12], old["readings"][12], old["has_estimates"], old["days"][0]) == (
        "corrected",
        12,
        False,
        "2024-04-15",
    )
    assert (
        "2024-04-15 to 2024-04-18" in day(STUCK, 19)["error"] and client.get("sensor?id=a&day=soon").status_code == 400
    )
    assert client.get("heatmap?road=A1").json()["sensor_ids"] == CITY.ids[:7:-1]

    before = client.get("latest")
    assert daemon.stop() == 0
    with client_of(daemon := rig.start().ready()) as client:
        until(lambda: client.get("latest").headers.get("ETag") == before.headers["ETag"])
        assert day(STUCK, 17) == stuck and daemon.shards()["all"]["published_seconds_ago"] is None


@pytest.mark.slow
def test_a_standby_has_no_values_and_a_member_with_some_shards_says_so(rig, feed):
    rig.replay(feed, batch=50)
    rig.finish(feed)
    for scope in ("topic", "partition"):
        kafka = {"scope": scope, "group_id": f"{rig.name}-{scope}"}
        members = [rig.start(kafka=kafka, state={"directory": rig.folder / f"{scope}-{n}"}).ready() for n in range(2)]

        def answers(members=members):
            found = [(code, json.loads(text)) for code, text in (one.get("api/latest") for one in members)]
            return sorted(found, key=lambda one: (one[0], len(one[1].get("shards", ""))))

        if scope == "topic":
            until(
                lambda: (
                    [(code, "standby" in one.get("error", "")) for code, one in answers()]
                    == [(200, False), (503, True)]
                )
            )
        else:
            until(lambda: [len(one.get("shards", "")) for _, one in answers()] == [1, 2])
            (_, one), (_, two) = answers()
            assert not one["complete"] and sorted(row["sensor_id"] for row in one["sensors"] + two["sensors"]) == list(
                feed.ids
            )
        assert [member.stop() for member in members] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("scope", ["topic", "partition"])
def test_export_beside_a_running_daemon_gives_what_impute_does(rig, cli, scope):
    rig.configure(kafka={"scope": scope}, sensors={"screen_noise": False, "screen_spikes": False})
    feed = CITY.feed()
    feed = feed.only((feed.times < ms(84.5)) & ~between(feed, SILENT, 40, 60))
    assert "No checkpoint" in cli("export", "-c", rig.config(), code=1).stderr
    rig.replay(feed, batch=50)
    rig.finish(feed)
    daemon = rig.start()
    until(lambda: rig.committed() == sum(1 for _ in rig.records(rig.input)))
    until(
        lambda: (
            [(one["last_slot"], one["checkpoint_age_seconds"]) for one in daemon.shards().values()].count(
                (stamp(84 * HOUR), 0)
            )
            == (3 if scope == "partition" else 1)
        )
    )

    def exported(*words, **sections):
        said = cli("export", *words, "-o", "out.parquet", "-c", rig.config(**sections)).stderr
        return pl.read_parquet(rig.folder / "out.parquet"), said

    (table, said), whole = (
        exported("--shares", "shares.csv"),
        impute(
            readings_frame(feed.readings(slice(None))),
            settings=Settings(**rig.settings.model_dump(include={"sensors"})),
        ),
    )
    assert table.equals(whole.filter(pl.col("timestamp").dt.day() == 17)) and SILENT in said
    observed = {sensor: (own["source"] == "observed").mean() for (sensor,), own in table.group_by("sensor_id")}
    assert {one: share for one, _, share in pl.read_csv(rig.folder / "shares.csv").rows()} == pytest.approx(
        observed, abs=1e-4
    )

    hours, said = exported(
        "--day", "2024-04-17", "--to", "today", "--every", "1h", state={"directory": rig.folder / "elsewhere"}
    )
    assert len(hours) == 16 * 36 and "is not over" in said and hours["timestamp"].diff().max() == timedelta(hours=1)
    np.testing.assert_allclose(
        hours["speed"][: 16 * 24], table["speed"].to_numpy().reshape(24, 2, 16).mean(axis=1).ravel(), atol=0.006
    )
    for words, wanted in (
        (["--day", "2024-05-01"], "2024-04-15 to 2024-04-18"),
        (["--every", "45m"], "whole number of slots"),
        (["--day", "17/4"], "not a day"),
    ):
        assert wanted in cli("export", *words, "-c", rig.config(), code=2).stderr
    assert daemon.get("readyz")[0] == 200 and "WARNING" not in daemon.log
    if scope == "topic":
        rig.expect(undisturbed(replace(feed), rig.settings))
