"""DATEX II, as the standard has it and as agencies fill it in."""

import gzip
import io
import re
from xml.etree import ElementTree

import pytest

from stream_tatsi.engine.register.entries import Station
from stream_tatsi.errors import InputError, SettingsError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.files.register import read_stations
from stream_tatsi.settings import Settings
from tests.support.data import real
from tests.support.datex import TIME, TIME_MS, document, flow, record, site, speed, table
from tests.support.sources import as_file, as_messages, by_every_way, means

DATEX = Settings(input={"preset": "datex2"})
OTHER = (
    '<basicData xsi:type="TrafficHeadway"><averageTimeHeadway><duration>3</duration></averageTimeHeadway></basicData>'
)
FASTEST = "<maximumSpeed><speed>180</speed></maximumSpeed></basicData>"


def of(vehicles):
    return f"<forVehiclesWithCharacteristicsOf><vehicleType>{vehicles}</vehicleType></forVehiclesWithCharacteristicsOf>"


SITES = {
    "flows and then speeds": ([flow(600), flow(300), speed(100), speed(70)], 90),
    "lane by lane": ([flow(600), speed(100), flow(300), speed(70)], 90),
    "inputs alone": ([speed(100, 10), speed(70, 5)], 90),
    "inputs for only one": ([flow(600), speed(100, 10), flow(300), speed(70)], 90),
    "no weights": ([speed(100), speed(70)], 85),
    "classes after each speed": ([speed(100), OTHER, flow(500), flow(100), speed(70), OTHER, flow(0), flow(300)], 90),
    "classes before each speed": ([flow(500), flow(100), speed(100), flow(300), speed(70)], 90),
    "an error beside a plausible value": ([speed(48, 8, "false"), speed(110, 6, "true"), speed(110, 6, "1")], 48),
    "an error in another spelling": ([speed(48, 8, "FALSE"), speed(110, 6, "True"), speed(110, 6, " yes ")], 48),
    "an error in place of a value": ([speed(48), speed("", error="1").replace("<speed></speed>", "")], 48),
    "a dead lane": ([speed(48), flow(60), speed(255, error="true"), flow(0, "true")], 48),
    "a faulty flow beside a sound speed": ([speed(100, 10), flow(600), speed(70, 5), flow(9000, "true")], 90),
    "a speed without vehicles": ([speed(48), flow(60), speed(120), flow(0), speed(120, 0), flow(60)], 48),
    "minus one and zero": ([speed(48), speed(-1), speed(0), speed("n/a")], 48),
    "other speeds beside the mean": ([speed(48).replace("</basicData>", FASTEST)], 48),
    "classes that name themselves": (
        [speed(120, before=of("car")), speed(80, before=of("lorry")), speed(111, before=of("anyVehicle"))], 111
    ),
}  # fmt: skip


def in_version_3(text):
    text = re.sub(r"<measurementTimeDefault>(.*?)</measurementTimeDefault>(.*?)(?=</siteMeasurements>)",
                  r"\2<measurementTimeDefault><timeValue>\1</timeValue></measurementTimeDefault>", text)  # fmt: skip
    text = text.replace("measuredValue", "physicalQuantity").replace("measurementSiteRecord", "measurementSite")
    return re.sub(r"<(/?)(?=\w)", r"<\1roa:", text).replace(
        'xmlns="http://datex2.eu/schema/2/2_0', 'xmlns:roa="http://datex2.eu/schema/3/roadTrafficData'
    )


def in_soap(text):
    return f'<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>{text.partition("?>")[2]}</s:Body></s:Envelope>'


@pytest.mark.parametrize("form", [str, in_version_3, in_soap, lambda text: text.replace("><", ">\n  <")])
def test_a_sites_speed_is_the_mean_of_its_sound_lanes_by_vehicles(written, form):
    text = document(*(site(name, *values) for name, (values, _) in SITES.items()), site("none", speed(-1, 0)))
    assert by_every_way(written(form(text)), DATEX) == {(name, TIME_MS): wanted for name, (_, wanted) in SITES.items()}


def test_a_document_may_hold_several_minutes_and_a_value_its_own_time(written):
    own = "<measurementOrCalculationTime>2024-05-16T07:58:00Z</measurementOrCalculationTime>"
    text = document(site("a", speed(50, before=own), speed(60)), site("a", speed(70), time="2024-05-16T10:01:00+02:00"))
    assert by_every_way(written(text), DATEX) == {
        ("a", TIME_MS + 60_000 * n): v for n, v in ((-2, 50), (0, 60), (1, 70))
    }


def test_elaborated_data_is_gathered_by_its_location(written):
    def entry(make, number, name, vehicles):
        place = f'<pertinentLocation><predefinedLocationReference id="{name}"/></pertinentLocation>'
        before = f"<measurementOrCalculationTime>{TIME}</measurementOrCalculationTime>{place}{of(vehicles)}"
        return f"<elaboratedData>{make(number, before=before)}</elaboratedData>"

    entries = (
        (flow, 300, "a", "lorry"),
        (speed, 100, "a", "car"),
        (speed, 48, "b", "car"),
        (speed, 70, "a", "lorry"),
        (flow, 600, "a", "car"),
    )
    text = document(*(entry(*one) for one in entries), kind="ElaboratedDataPublication")
    assert by_every_way(written(text), DATEX) == {("a", TIME_MS): 90, ("b", TIME_MS): 48}


# The first lane has classes and their total, and the second only a total.
CHANNELS = [(what, "lane1", kind) for what in ("Flow", "Speed") for kind in ("car", "lorry", "anyVehicle")]
CHANNELS += [("Speed", "lane2", "anyVehicle"), ("Flow", "lane2", "anyVehicle")]
VALUES = [flow(240), flow(60), flow(300), speed(75), speed(50), speed(70), speed(100), flow(600)]
PLACE = """<measurementSiteName><values><value>Br&#252;cke &amp; Tunnel</value></values></measurementSiteName>
<measurementSiteLocation><locationForDisplay><latitude>52.5</latitude><longitude>4.25</longitude></locationForDisplay>
<roadNumber>A4</roadNumber><alertCDirectionCoded>positive</alertCDirectionCoded></measurementSiteLocation>"""


@pytest.mark.parametrize("form", [str, in_version_3])
def test_the_site_table_tells_classes_from_their_total_and_is_a_sensor_list(written, form):
    travel = record("route", ("TravelTime", "lane1", "anyVehicle"))
    listed = written(gzip.compress(form(table(record("a", *CHANNELS, more=PLACE), travel)).encode()), "all/z.xml.gz")
    path = written(form(document(site("a", *VALUES), site("unlisted", speed(48)))), "all/minute.xml")
    wanted = {("a", TIME_MS): 90, ("unlisted", TIME_MS): 48}
    with pytest.raises(InputError, match="--site-table"):
        as_file(path, DATEX)
    assert as_file(path.parent, DATEX) == by_every_way(path, Settings(input={"site_table": listed})) == wanted
    assert read_stations(listed, DATEX, []) == {"a": Station("a", "Brücke & Tunnel", 52.5, 4.25, "A4 positive")}


def test_a_total_that_is_faulty_gives_way_to_its_classes_and_an_outdated_table_to_the_document(written):
    settings = Settings(input={"site_table": written(table(record("a", *CHANNELS), record("b", *CHANNELS)), "t.xml")})
    faulty = [*VALUES[:5], speed(255, error="true"), *VALUES[6:]]
    text = document(site("a", *faulty), site("b", speed(100), flow(600), speed(70), flow(300)))
    assert as_file(written(text), settings) == {("a", TIME_MS): 90, ("b", TIME_MS): 90}


def test_other_documents_are_named_for_what_they_are(written):
    with pytest.raises(InputError, match=r"site table. Give it with --site-table"):
        read_feed([written(table(record("a", *CHANNELS)))], DATEX)
    with pytest.raises(InputError, match="DATEX II document of another kind"):
        read_feed([written(document("<situation/>", kind="SituationPublication"))], DATEX)
    with pytest.raises(InputError, match="lists no DATEX II measurement site"):
        read_feed([path := written(document(site("a", speed(50))))], Settings(input={"site_table": path}))
    with pytest.raises(SettingsError, match="Cannot read the site table"):
        as_messages([], Settings(input={"site_table": "nowhere.xml"}))


def test_conditions_choose_sites_and_one_that_cannot_be_met_is_not_passed_over(written):
    text = document(site("a", speed(50)), site("b", speed(60)))
    assert by_every_way(written(text), Settings(input={"valid_when": "sensor_id!=a"})) == {("b", TIME_MS): 60}
    with pytest.raises(InputError, match="valid_when can name only sensor_id and speed"):
        read_feed([written(text)], Settings(input={"valid_when": "status=0"}))


def test_the_real_dutch_minute_gives_what_a_plain_reading_of_it_gives():
    wanted, path = {}, real("raw/ndw_trafficspeed.xml.gz")
    for _, element in ElementTree.iterparse(io.BytesIO(gzip.decompress(path.read_bytes()))):
        if element.tag.endswith("siteMeasurements"):
            speeds, flows = (
                [float(one[-1].text) * (one.findtext("{*}dataError") != "true") for one in element.iterfind(name)]
                for name in (".//{*}averageVehicleSpeed", ".//{*}vehicleFlow")
            )
            lanes = [(one, rate) for one, rate in zip(speeds, flows, strict=False) if 0 < one <= 200 and rate > 0]
            if lanes:
                wanted[element[0].get("id")] = sum(one * rate for one, rate in lanes) / sum(rate for _, rate in lanes)
            element.clear()
    # This table lists one site. Of the others, those whose classes show beside their totals are left out.
    settings = Settings(input={"site_table": real("raw/ndw_site_record.xml")})
    found = {name: mean for (name, _), mean in means(read_feed([path], settings).readings(slice(None))).items()}
    assert len(wanted) > 14_000 > len(found) > 12_500
    assert found == pytest.approx({name: wanted[name] for name in found}, abs=0.011)
    assert read_stations(real("raw/ndw_site_record.xml"), DATEX, [])["PZH01_MST_0629_00"][1:4] == (
        "N457 hmp 4.75 Re",
        52.0263,
        4.634289,
    )
