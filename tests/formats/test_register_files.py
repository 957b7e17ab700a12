"""Reading the sensor list and notices."""

import re

import polars as pl
import pytest
import xlsxwriter

from stream_tatsi.engine.register.entries import Station
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.register import read_notices, read_stations, unknown_in, with_notices
from stream_tatsi.formats.files.writer import notices_frame, stations_frame, write_table
from stream_tatsi.settings import Settings
from tests.support.notices import notice, register

HEADER = "sensor_id,action,from,until,new_id,note\n"
BRIDGE = Station("007", "Brücke, Nord", 52.5, -1.25, "A1 N", 12.5, 80.0)


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('sensor_id,name,latitude,longitude,road,position,speed_limit\n'
         '007,"Brücke, Nord",52.5,-1.25,A1 N,12.5,80', "utf-8"),
        ("Station ID;Name;Lat;Lon;Road;Position;Speed limit\r\n\r\n"
         "007 ;Brücke, Nord;52,5;-1,25;A1\xa0N;12,5;80\r\n", "cp1252"),
        ("ID\tFwy\tDir\tAbs_PM\tLatitude\tLongitude\tName\tlimit\n"
         "007\tA1\tN\t12.5\t52.5\t-1.25\tBrücke, Nord\t80", "utf-16"),
        ('{"sensor_id": "007", "name": "Brücke, Nord", "lat": 52.5, "lng": -1.25, "road": "A1 N", "position": 12.5, '
         '"speed_limit": 80}', "utf-8"),
    ],
)  # fmt: skip
def test_a_list_is_read_as_any_of_our_files_is(written, text, encoding):
    assert read_stations(written(text, encoding), Settings(), []) == {"007": BRIDGE}


def test_a_list_of_ids_alone_and_one_in_a_workbook(written, tmp_path):
    notes = []
    assert list(read_stations(written("sensor_id\n401\n402\n"), Settings(), notes)) == ["401", "402"]
    assert "2 of the 2 listed sensors lack a road" in notes[0]
    with xlsxwriter.Workbook(tmp_path / "list.xlsx") as book:
        pl.DataFrame({"sensor_id": [401], "road": "I8", "position": 3, "owner": "x"}).write_excel(book)
    assert read_stations(tmp_path / "list.xlsx", Settings(), notes) == {"401": Station("401", road="I8", position=3)}
    assert "not using the column owner" in notes[1]


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("a,91,0", "line 2: latitude must be a number from -90 to 90"),
        ("a,1,2\nb,north,2", "line 3: latitude must be a number"),
        ("a,1,", "line 2: it has a latitude or a longitude, but not both"),
        ("a,1,181", "line 2: longitude must be"),
        ("a,1,inf", "line 2: it has a latitude or a longitude, but not both"),
        ("a,1,2\n```", "line 3: '```' is no sensor_id"),
        (",1,2", "line 2: sensor_id must have"),
        ("a,1,2\na,1,2\na,1,3", "line 4: it says something else about 'a' than .* line 2"),
        ("a,1,2\nb,1,2,3", "more fields than the header: line 3"),
    ],
)
def test_a_mistake_in_the_list_is_refused_with_its_line(written, rows, problem):
    with pytest.raises(InputError, match=problem):
        read_stations(written(f"sensor_id,latitude,longitude\n{rows}\n"), Settings(), [])


def notices_of(path, heard="abc", before=None, timezone="UTC"):
    placed, before = read_notices(path, Settings(time={"timezone": timezone}), []), before or register()
    return with_notices(before, placed, unknown_in(before, placed, heard))


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("a,ignore,2024-04-15\nz,ignore,2024-04-15", "line 3: no sensor 'z' is known"),
        ("a,works,2024-04-16,2024-04-15", "line 2: it ends at 2024-04-15, which is not after its start"),
        (
            "a,rename,2024-04-15,,b\nb,rename,2024-04-16,,c\nc,rename,2024-04-17,,a",
            "line 4: the renames go in a circle",
        ),
        ("a,rename,2024-04-15,,a", "line 2: the renames go in a circle, 'a' to 'a'"),
        ("a,rename,2024-04-15,,x\na,rename,2024-04-16,,y", "line 2 and .* line 3: 'a' is renamed twice"),
        ("a,rename,2024-04-15,,x\nb,rename,2024-04-16,,x", "line 3: two sensors are renamed to 'x'"),
        ("a,rename,2024-04-15", "line 2: new_id must have"),
        ("a,rename,2024-04-15,2024-04-16,x", "line 2: a rename has no until"),
        ("a,works,2024-04-15,,x", "line 2: only a rename has a new_id"),
        ("a,close,2024-04-15", "line 2: the action must be ignore, works, retire or rename, not 'close'"),
        ("a,works,soon", "line 2: from is not a time, 'soon'"),
        ("a,works,01/02/2024", "line 2: .* needs --date-order"),
        ("a,works,1969-01-01", "line 2: from must lie between"),
        ("a,works,2024-04-15,,," + "x" * 501, "line 2: note has over 500 characters"),
    ],
)
def test_a_mistake_in_the_notices_is_refused_with_its_line(written, rows, problem):
    with pytest.raises(InputError, match=problem):
        notices_of(written(HEADER + rows))


def test_a_circle_with_an_earlier_notice_names_the_new_line(written):
    with pytest.raises(InputError, match=r"table.csv line 2: the renames go in a circle"):
        notices_of(written(HEADER + "b,rename,2024-04-16,,a"), before=register(notice("a", "rename", 0, new_id="b")))


def test_an_id_is_known_by_any_other_that_it_is_renamed_from_or_to(written):
    rows = "x,rename,2024-04-15,,a\na,rename,2024-04-16,,y\ny,works,2024-04-17\nx,ignore,2024-04-14"
    assert len(notices_of(written(HEADER + rows)).notices) == 4


def test_times_without_an_offset_are_in_the_settings_zone(written):
    path = written(HEADER + "a,WORKS,15/04/2024 02:00,2024-04-15T03:00Z\nb,ignore,1713139200")
    found = notices_of(path, timezone="Europe/Berlin")
    assert found == register(notice("a", "works", 0, 3), notice("b", "ignore", 0))
    with pytest.raises(InputError, match=r"line 2: from has no offset.*--timezone"):
        notices_of(path, timezone=None)


def test_what_is_listed_can_be_loaded_again_and_stays_text_in_a_spreadsheet(tmp_path):
    given = register(
        notice("=a", "works", 1, 2, note='=HYPERLINK("x")'), notice("b", "rename", 3, new_id="@c"),
        stations={"007": BRIDGE, "=a": Station("=a", "+cmd")},
    )  # fmt: skip
    for frame, name in ((notices_frame(given), "notices.csv"), (stations_frame(given.stations), "list.csv")):
        write_table([frame], tmp_path / name)
        assert not re.search(r'(?m)(^|,)"?[=@+]', (tmp_path / name).read_text())
    assert notices_of(tmp_path / "notices.csv", ["=a", "b"]).notices == given.notices
    assert read_stations(tmp_path / "list.csv", Settings(), []) == given.stations
