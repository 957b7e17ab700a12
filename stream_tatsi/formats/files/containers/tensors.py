"""Speeds stored as an array: `.npy`, `.npz` and `.mat`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream_tatsi.errors import InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.table import positions
from stream_tatsi.numerics.arrays import Array, Ints
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import NAMES, PLURALS
from stream_tatsi.settings.types import DAY_SECONDS

MAX_CELLS = 2_000_000_000
_AXES = {"sensor": "sensor", "day": "day", "slot": "slot", "time": "slot", "feature": "feature"}


@dataclass(frozen=True)
class Tensor:
    speeds: Array  # [sensor, day, slot] on the local clock; a flat series is one long day
    ids: list[str]
    start: str | None
    slot_seconds: int | None
    described: dict[str, str]  # unit and timezone, where the file gives them
    times: Ints | None = None  # of each step, in a file that lists them
    in_utc: bool = False
    name: str = ""  # of the array


def _arrays(path: Path, kind: str) -> dict[str, Any]:
    if kind == "npy":
        return {"": np.load(path, allow_pickle=False)}
    if kind == "npz":
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    if kind == "hdf5":
        import h5py  # slow to import, and rarely needed

        with h5py.File(path, "r") as file:  # MATLAB stores the axes reversed
            datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset) and item.shape}
            for item in datasets.values():
                check_size(path, item.shape)
            return {name: item[()].T for name, item in datasets.items()}
    from scipy.io.matlab import MatReadError, loadmat

    try:
        return {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    except (MatReadError, IndexError) as error:
        raise ValueError(error) from error


def _speeds(path: Path, arrays: dict[str, Any], name: str | None, measure: str) -> tuple[str, Array]:
    usable = {
        key: value
        for key, value in arrays.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.ndim in (2, 3, 4) and value.size > 1
    }
    called = [key for key in usable if names.is_a(measure, key)]
    called = called or [key for key in usable if not any(names.is_a(other, key) for other in NAMES)] * (
        len(usable) == 1
    )
    name = name or (measure if measure in usable else called[0] if len(called) == 1 else "?")
    if not usable:
        raise InputError(f"{path} holds no array of numbers with two to four axes.")
    if name not in usable:
        raise InputError(
            f"Choose the array of {PLURALS[measure]} in {path} with --variable: one of {', '.join(usable)}."
        )
    return name, usable[name]


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_CELLS:
        raise InputError(f"{path} has an array of shape {shape}, and the limit is {MAX_CELLS:,} values. Split it.")


def axes_of(path: Path, shape: tuple[int, ...], stated: str) -> list[str]:
    axes = [_AXES.get(axis.strip().lower().rstrip("s"), "?") for axis in stated.split(",")]
    if not len(axes) == len(set(axes)) == len(shape) or set(axes) - {"day", "feature"} != {"sensor", "slot"}:
        examples = {2: "time,sensor", 3: "sensor,day,slot or time,sensor,feature", 4: "sensor,day,slot,feature"}
        raise InputError(
            f"{path} has shape {shape}. State the order of its axes, such as --axes {examples[len(shape)]}."
        )
    return axes


def _feature(path: Path, values: Array, axis: int, feature: int | None, measure: str) -> Array:
    features = np.moveaxis(values, axis, 0)
    if (feature is None and len(features) > 1) or (feature or 0) >= len(features):
        usual = [np.median(found) if len(found := one[one > 0]) else 0 for one in features[:10]]
        shown = ", ".join(f"{n} is usually {value:.3g}" for n, value in enumerate(usual))
        raise InputError(
            f"Say which of the {len(features)} features of {path} is the {measure}, with --feature: {shown}."
        )
    return np.asarray(features[feature or 0])


def arranged(path: Path, speeds: Array, axes: list[str], settings: Settings, ids: list[str] | None = None) -> Tensor:
    if "feature" in axes:
        speeds = _feature(path, speeds, axes.index("feature"), settings.files.feature, settings.input.chosen)
        axes = [axis for axis in axes if axis != "feature"]
    speeds = speeds.transpose([axes.index(axis) for axis in ("sensor", "day", "slot") if axis in axes])
    whole_days = speeds.ndim == 3 and not DAY_SECONDS % speeds.shape[2]
    slot_seconds = DAY_SECONDS // speeds.shape[2] if whole_days else None
    speeds = speeds if speeds.ndim == 3 else speeds[:, None]
    return Tensor(speeds, ids or positions(len(speeds)), settings.files.start, slot_seconds, {})


def open_tensor(path: Path, kind: str, settings: Settings) -> Tensor:
    files, arrays = settings.files, _arrays(path, kind)
    name, speeds = _speeds(path, arrays, files.variable, settings.input.chosen)
    own = kind == "npz" and speeds.ndim == 3 and ("sensor_ids" in arrays or "slot_seconds" in arrays)
    tensor = arranged(path, speeds, axes_of(path, speeds.shape, files.axes or "sensor,day,slot" * own), settings)
    speeds, ids = tensor.speeds, tensor.ids
    slot_seconds = int(arrays["slot_seconds"]) if own and "slot_seconds" in arrays else tensor.slot_seconds
    if kind == "npz" and "sensor_ids" in arrays:
        ids = [str(sensor).strip() for sensor in arrays["sensor_ids"].astype(str).ravel()]
        if len(set(ids)) != len(ids) or len(ids) != len(speeds):
            raise InputError(f"{path} needs {len(speeds)} different sensor_ids, one for each sensor.")
    described: dict[str, str] = {
        key: str(arrays[key]) for key in ("unit", "timezone", "start") if kind == "npz" and key in arrays
    }
    start = described.pop("start", None)
    return Tensor(speeds, ids, files.start or start, slot_seconds, described, name=name)
