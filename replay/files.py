"""Time and peak memory for 1 and 10 million rows of CSV, beside Polars holding the same file."""

import sys
import tempfile
from pathlib import Path

from replay.common import heading, row, run_measured, ten_million_rows, write_long_csv

READ = "import pathlib, stream_tatsi, sys; from stream_tatsi.formats.files.reader import read_feed as read;"
READ += "read([pathlib.Path(sys.argv[1])], stream_tatsi.Settings())"
PEER = "import polars, sys; polars.read_csv(sys.argv[1], try_parse_dates=True)"


def main():
    heading("Rows", "Reading", "Polars read_csv", "impute --live")
    with tempfile.TemporaryDirectory() as folder:
        path, whole = Path(folder, "in.csv"), ten_million_rows()
        for feed in (whole.only(whole.sensors < 150).only(slice(10**6)), whole):
            write_long_csv(feed, path)
            impute = ["-m", "stream_tatsi", "impute", path, "--live", "-o", Path(folder, "out.parquet")]
            results = [
                run_measured([sys.executable, *words]) for words in (["-c", READ, path], ["-c", PEER, path], impute)
            ]
            row(f"{len(feed):,}", *(f"{taken:.1f} s, {peak:.0f} MiB" for taken, peak in results))


if __name__ == "__main__":
    main()
