"""A large DATEX II document to messages, beside a bare streaming parse of it."""

import argparse
import gzip
import os
import sys
from xml.etree import ElementTree

from lxml import etree

from replay.common import DATA, heading, row, run_measured, seconds
from stream_tatsi.formats.files.origin import origin_of
from stream_tatsi.formats.files.snapshots import SnapshotReader
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.settings import Settings


def bare(library, path):
    with gzip.open(path) as file:
        for _, element in library.iterparse(file):
            if element.tag.endswith("siteMeasurements"):
                element.clear()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=type(DATA), default=DATA / "raw" / "ndw_trafficspeed.xml.gz")
    parser.add_argument("--site-table", type=type(DATA), default=DATA / "raw" / "ndw_site_record.xml")
    given = parser.parse_args()
    path, settings = given.path, Settings(input={"site_table": given.site_table})
    reader, origin = SnapshotReader(settings), origin_of(path, settings)
    poll = f'exec "$0" -m stream_tatsi poll "$1" --site-table "$2" --once --dry-run > {os.devnull}'
    command = [
        sys.executable,
        "-c",
        "import os, sys; os.execvp('sh', sys.argv[1:])",
        "sh",
        "-c",
        poll,
        sys.executable,
        path,
        given.site_table,
    ]
    works = [lambda: bare(etree, path), lambda: bare(ElementTree, path), lambda: reader.read(path, origin, Summary())]
    rounds = [[*map(seconds, works), *run_measured(command)] for _ in range(5)]
    lxml, builtin, ours, whole, peak = map(min, zip(*rounds, strict=True))
    heading("What", "Seconds", "Over the quicker bare parse")
    names = "lxml's iterparse", "ElementTree's iterparse", "Reading", f"poll --once --dry-run, in {peak:.0f} MiB"
    for name, taken in zip(names, (lxml, builtin, ours, whole), strict=True):
        row(name, f"{taken:.2f}", f"{taken / min(lxml, builtin):.2f}")


if __name__ == "__main__":
    main()
