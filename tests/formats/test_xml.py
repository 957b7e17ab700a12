"""No XML can make the parser fetch, expand or hoard anything."""

import gzip
import socket
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.errors import CutShortError, InputError
from stream_tatsi.formats.files import documents
from stream_tatsi.formats.xml import objects
from stream_tatsi.settings import Settings, changed
from tests.support.datex import TIME, TIME_MS, document, site, speed
from tests.support.sources import as_file, as_messages, by_every_way

ROWS = Settings(input={"readings_field": "row", "sensor_field": "id"})
BODY = f'<rows><row id="Brücke &amp; &#65;" timestamp="{TIME}"><speed><![CDATA[50]]></speed></row></rows>'
READ = {("Brücke & A", TIME_MS): 50}
DATEX = document(site("a", speed(50)), site("b", speed(60)))


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        f"\ufeff\n <?xml version='1.0'?><!-- <row> --><?style x?>{BODY}\n",
        f'<!DOCTYPE rows [<!-- it\'s ]> --><!ATTLIST row speed CDATA "99]>"><!ENTITY unused "x">]>{BODY}',
        BODY.replace("<rows>", '<p:rows xmlns:p="urn:p" xmlns="urn:q">').replace("</rows>", "</p:rows>"),
        f'<?xml version="1.0" encoding="ISO-8859-1"?>{BODY}'.encode("latin-1"),
        BODY.replace("<row ", '<row xsi:type="Row" '),
        BODY.encode("cp1252"),
        f'<?xml version="1.0" encoding="UTF-16"?><!DOCTYPE rows>{BODY}'.encode("utf-16"),
        BODY.encode("utf-16-be"),
    ],
    ids=range(9),
)
def test_usual_forms_are_the_same_reading(written, content):
    assert by_every_way(written(content), ROWS) == READ


def test_it_may_be_gzipped_once_or_twice(written):
    assert (
        as_file(written(once := gzip.compress(BODY.encode())), ROWS)
        == as_file(written(gzip.compress(once)), ROWS)
        == READ
    )


@pytest.mark.parametrize("place", ['id="&e;"><speed>50', 'id="a"><speed>&e;'])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kind", ["inner", "file", "url", "outer DTD", "parameter"])
def test_no_entity_is_expanded_or_fetched(written, place, encoding, kind):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url, file = f"http://127.0.0.1:{server.getsockname()[1]}/", written("55", "secret.txt").as_uri()
        dtd = {
            "inner": '[<!ENTITY e "55">]',
            "file": f'[<!ENTITY e SYSTEM "{file}">]',
            "url": f'[<!ENTITY e SYSTEM "{url}">]',
            "outer DTD": f'SYSTEM "{url}"',
            "parameter": f'[<!ENTITY % p SYSTEM "{url}"> %p;]',
        }[kind]
        text = f'<!DOCTYPE rows {dtd}><rows><row timestamp="{TIME}" {place}</speed></row></rows>'.encode(encoding)
        with pytest.raises(InputError, match="Entity 'e' not defined"):
            as_file(written(text), ROWS)
        found, (letter,) = as_messages([text], ROWS)
        assert not found and letter.reason == "bad_xml"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    ("text", "settings"), [(BODY, ROWS), (BODY.replace("<row ", "<row x:y='z' "), ROWS), (DATEX, Settings())], ids="abc"
)
def test_a_document_that_is_cut_anywhere_gives_nothing(written, text, settings):
    for end in range(12, len(text.rstrip()), 7):
        with pytest.raises(CutShortError):
            as_file(written(text[:end]), settings)
        assert as_messages([text[:end].encode()], settings)[0] == {}
    with pytest.raises(CutShortError):
        as_file(written(gzip.compress(text.encode())[:-9]), settings)


@pytest.mark.parametrize(
    "page",
    ["<!DOCTYPE html>\n<html lang=en><p>Down", "<html><body>Down</body></html>", "<!doctype html><title>x</title>"],
)
def test_a_web_page_is_called_one(written, page):
    with pytest.raises(InputError, match="is an HTML page"):
        as_file(written(page), ROWS)


def test_xml_of_an_unknown_kind_is_answered_with_its_elements(written):
    with pytest.raises(InputError, match=r"not DATEX II.*--readings-field.*rows, row, speed"):
        as_file(written(BODY), Settings())
    with pytest.raises(InputError, match="has no element 'pm'"):
        as_file(written(BODY), Settings(input={"readings_field": "pm"}))


def test_one_reading_may_be_a_message_of_its_own():
    text = f"<reading><sensor_id>007</sensor_id><timestamp>{TIME}</timestamp><speed>50</speed></reading>"
    assert as_messages([text.encode()], Settings(input={"format": "xml"})) == ({("007", TIME_MS): 50}, [])


def test_limits_on_size_are_enforced(written, monkeypatch):
    padded = gzip.compress(BODY.replace("<row ", "<x/>" * 300_000 + "<row ").encode())
    with pytest.raises(InputError, match=r"over 100,000 bytes.*files.max_document_bytes"):
        as_file(written(padded), changed(ROWS, files={"max_document_bytes": 100_000}))
    with pytest.raises(InputError, match="record of over 8 MiB"):
        as_file(written(document(site("a", f"<x>{'y' * 1000}</x>" * 9000))), Settings())
    with pytest.raises(InputError, match="not sound XML"):
        as_file(written("<a>" * 1000 + "</a>" * 1000), ROWS)
    many = written(BODY.replace("<row ", "<row/>" * 200 + "<row "))
    monkeypatch.setattr(documents, "MOST_READINGS", 100)
    with pytest.raises(InputError, match="over 100 readings"):
        as_file(many, ROWS)
    monkeypatch.setattr(objects, "MOST_VALUES", 100)
    with pytest.raises(InputError, match="over 100 elements and attributes"):
        as_file(many, ROWS)


def test_what_no_path_names_is_not_kept(written):
    path = written(BODY.replace("<row ", '<x a="b"><y>z</y></x>' * 50_000 + "<row "))
    as_file(written(BODY, "first.xml"), ROWS)
    tracemalloc.start()
    found, peak = as_file(path, ROWS), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == READ and peak < 12 * 2**20


@given(st.sampled_from([(BODY, ROWS), (DATEX, Settings())]), st.lists(st.tuples(st.floats(0, 1), st.sampled_from(
    ["<", ">", "&", '"', "\0", "\xff", "<a/>", "<!--", "-", "9" * 400, "<speed/>", "nan", "<row/>",
     "<siteMeasurements/>"]
)), max_size=3))  # fmt: skip
def test_no_damage_makes_the_decoder_fail(source, changes):
    text = source[0]
    for share, new in changes:
        text = text[: int(share * len(text))] + new + text[int(share * len(text)) :]
    found, rejections = as_messages([text.encode()], source[1])
    assert len(found) <= 2 and all(one.reason and one.detail for one in rejections)
