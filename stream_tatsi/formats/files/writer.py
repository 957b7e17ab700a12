"""Writing the table of speeds as CSV or Parquet."""

import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl
from xopen import xopen

from stream_tatsi.engine.output.estimates import METHODS, OBSERVED, Batch
from stream_tatsi.engine.readings import Readings
from stream_tatsi.engine.register.entries import Register, Station
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.errors import InputError
from stream_tatsi.formats.atomic import replacing
from stream_tatsi.formats.files.spreadsheets import for_spreadsheet
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.numerics.memory import give_back
from stream_tatsi.settings.measures import Measure

TABLE_SUFFIXES = ".csv", ".csv.gz", ".parquet", ".pq"
PAGE_SUFFIXES = ".html", ".htm"


def as_frame(batch: Batch, ids: Array, grid: SlotGrid, measure: Measure) -> pl.DataFrame:
    speed, lower, upper = batch.rounded().T
    return pl.DataFrame(
        {
            "sensor_id": pl.Series(ids.tolist(), dtype=pl.String).gather(batch.rows),
            "timestamp": pl.Series(grid.starts_of(batch.slots)).cast(pl.Datetime("ms", "UTC")),
            measure.name: speed,
            "source": pl.Series(["imputed", "observed"]).gather((batch.methods == OBSERVED).astype(np.int64)),
            "method": pl.Series(METHODS, dtype=pl.String).gather(batch.methods),
            "lower": pl.Series(lower, nan_to_null=True),
            "upper": pl.Series(upper, nan_to_null=True),
            **batch.provenance(measure),
        }
    )


def readings_frame(readings: Readings) -> pl.DataFrame:
    moments = pl.Series(readings.times).cast(pl.Datetime("ms", "UTC"))
    return pl.DataFrame({"sensor_id": readings.ids.tolist(), "timestamp": moments, "speed": readings.values})


def stations_frame(stations: Mapping[str, Station]) -> pl.DataFrame:
    texts = ("sensor_id", "name", "road")
    schema = {name: pl.String if name in texts else pl.Float64 for name in Station._fields}
    return pl.DataFrame(sorted(stations.values()), schema, orient="row")


def notices_frame(register: Register) -> pl.DataFrame:
    rows = [(one.sensor_id, one.action.value, *one[2:]) for _, one in sorted(register.notices.items())]
    names = ("sensor_id", "action", "from", "until", "new_id", "note")
    frame = pl.DataFrame(rows, {name: pl.Int64 if name in names[2:4] else pl.String for name in names}, orient="row")
    return frame.with_columns(pl.col("from", "until").cast(pl.Datetime("ms", "UTC")))


def check_target(target: Path, sources: Iterable[Path], suffixes: tuple[str, ...] = TABLE_SUFFIXES) -> None:
    """Fail before the work, not after it. A name must have one of these suffixes, or none."""
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: name a file in a folder that exists.")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise InputError(f"{target} is also an input. Choose another name for the output.")
    if target.suffix and not target.name.lower().endswith(suffixes):
        kind = "".join(target.suffixes[-2:]) if target.suffix.lower() == ".gz" else target.suffix
        raise InputError(f"Cannot write {kind} files. End the name with one of {', '.join(suffixes)}.")


def write_table(frames: Iterable[pl.DataFrame], target: Path) -> tuple[int, int]:
    """The format follows the name; "-" is CSV on standard output. Returns rows, and rows imputed."""
    rows = imputed = 0

    def counted() -> Iterator[pl.DataFrame]:
        nonlocal rows, imputed
        for frame in frames:
            rows, imputed = rows + len(frame), imputed + (frame["method"].count() if "method" in frame else 0)
            yield frame

    _write(counted(), target)
    return rows, imputed


def _write(frames: Iterable[pl.DataFrame], target: Path) -> None:
    if str(target) == "-":
        _write_csv(frames, sys.stdout.buffer)
        return
    with replacing(target) as file:
        if target.suffix.lower() in (".parquet", ".pq"):
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".parts-") as folder:
                parts: list[Path] = []
                for frame in frames:
                    parts.append(Path(folder, f"{len(parts)}.arrow"))
                    frame.write_ipc(parts[-1], compression="lz4")
                give_back()  # Polars has an allocator of its own
                pl.scan_ipc(parts, glob=False).sink_parquet(file)
        elif target.suffix.lower() == ".gz":
            with xopen(file, "wb", format="gz", threads=0) as zipped:
                _write_csv(frames, zipped)
        else:
            _write_csv(frames, file)


def times_as_text(frame: pl.DataFrame) -> pl.DataFrame:
    """Write times in UTC, unless they have no zone. Sensors share their times, so each is formatted once."""
    for column in frame.select(pl.selectors.datetime()):
        distinct = column.drop_nulls().unique().sort()
        texts = distinct.dt.strftime(
            "%Y-%m-%dT%H:%M:%SZ" if getattr(column.dtype, "time_zone", None) else "%Y-%m-%dT%H:%M:%S"
        )
        frame = frame.with_columns(column.replace_strict(distinct, texts, default=None, return_dtype=pl.String))
    return frame


def as_csv(frame: pl.DataFrame, header: bool = True) -> bytes:
    texts = [name for name, kind in frame.schema.items() if kind == pl.String and name not in ("source", "method")]
    return times_as_text(frame.with_columns(map(for_spreadsheet, texts))).write_csv(include_header=header).encode()


def _write_csv(frames: Iterable[pl.DataFrame], file: IO[bytes] | Any) -> None:
    for n, frame in enumerate(frames):
        file.write(as_csv(frame, header=not n))
