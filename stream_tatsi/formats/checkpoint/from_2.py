"""From format 2 to format 3."""

import numpy as np

from stream_tatsi.numerics.arrays import NEVER, Array, State, thawed

_FREE, _ACTIVE, _MOVED = 0, 1, 3
_CLOCK_NAMES = {
    "eager": "leading", "eager_beat": "leading_beat", "walked": "survivors", "walk": "spell", "reach": "near",
}  # fmt: skip
# Format 2 knew a sensor's screening record only by position. Each name is followed by its type.
_SCREENING = (
    "raw:f8 raw_at:i8 run:i8 run_from:i8 is_stuck:? trusted:f8 trusted_at:i8 step:f8 top:f8 seen:i8 jump_class:i8 "
    "was_stuck:f8 was_stuck_from:i8 was_stuck_to:i8 run_after:i8 cap:f8 cap_support:f8 repeats:f8 readings:f8 "
    "overdue:f8 resolution:f8 other:f8 pair_from:i8 switches:i8 flickers:? earlier:f8 earlier_at:i8 zigzag:f8 "
    "zigzag_hours:f8 zigzag_now:f8 zigzag_due:f8 noise:f8 noise_from:i8 is_noisy:? noisy_from:i8 noisy_to:i8"
)


def _roster(engine: State) -> State:
    """A sensor that had moved was given an earlier last slot than its true one, which screening still has."""
    ids, said = engine["roster"]["ids"], engine["roster"]["last_heard"]
    free = np.array([sensor is None for sensor in ids], np.bool_)
    heard = np.where(free, NEVER, np.maximum(said, engine["screen"]["records"][:, 0, 1].astype(np.int64)))
    for day in engine["window"]["days"].values():  # its row may even have been freed with its readings in it
        if not np.isnan(day["speeds"][:, columns := np.flatnonzero(free[: day["speeds"].shape[1]])]).all():
            day["speeds"] = thawed(day["speeds"])
            day["speeds"][:, columns] = np.nan
    moved = (heard > said) & (said != NEVER)
    lives = {"standing": np.select([free, moved], [_FREE, _MOVED], _ACTIVE), "since": np.where(moved, heard, NEVER)}
    return {"ids": ids, "lives": lives | {"last_heard": heard, "sound_since": engine["sound_since"]}}


def _uncorrected(readings: State) -> State:
    return readings | {"replaces": np.zeros(len(readings["times"]), np.bool_)}


def _levels(shifts: Array) -> State:
    """A sensor that was shifted has a candidate change of level, which its next readings confirm or wear away."""
    side = shifts[np.arange(len(shifts)), shifts[:, :, 2].argmax(axis=1)]
    _, since, is_shifted, speeds, expected, last = side.T
    change = np.log(np.maximum(speeds, 1) / np.maximum(expected, 1))
    slots = {"change_from": since.astype(np.int64), "heard": last.astype(np.int64)}
    sizes = {"support": 2, "readings": 50, "change_hours": 12, "scatter": 0.01, "spread": 0.1}
    return {
        "records": slots | {"change": change} | {name: size * is_shifted for name, size in sizes.items()},
        "spells": [],
    }


def _engine(old: State) -> State:
    fields = enumerate(field.split(":") for field in _SCREENING.split())
    records = {name: old["screen"]["records"][:, :, at].astype(kind) for at, (name, kind) in fields}
    queues = {
        name: _uncorrected(old[name]) | {"origins": np.zeros(len(old[name]["slots"]), np.int64)}
        for name in ("due", "late")
    }
    pending, habits = old["refits"]["pending"], np.pad(old["screen"]["habits"], [(0, 0), (0, 0), (0, 2)])
    return {key: part for key, part in old.items() if key not in ("due", "late", "sound_since", "shifts")} | {
        "register": {"entries": np.frombuffer(b"[[], []]", np.uint8), "edition": 0, "changed": []},
        "model": old["model"] | {"levels": _levels(old["shifts"]["records"]), "lookalikes": {}, "roads": {}},
        "refits": old["refits"] | {"outdated_at": None, "pending": pending and pending | {"edits": []}},
        "roster": _roster(old),
        "screen": old["screen"] | {"records": records, "habits": habits, "crowd": np.append(old["screen"]["crowd"], 0)},
        "intake": queues | {"expected": old["roster"]["waiting"]},
        "ledger": old["ledger"] | {"unknown": old["ledger"]["doubtful"], "outranked": NEVER},
        "spare_days": [
            {"number": int(number), "day": day, "names": day["ids"], "misdated_from": 0}
            for number, day in old["spare_days"].items()
        ],
    }


def _clock(old: State) -> State:
    clock, table = (
        {_CLOCK_NAMES.get(key, key): part for key, part in old[name].items()} for name in ("clock", "table")
    )
    clock.pop("returners", None)
    clock["voting_rank"] = 1 - clock.pop("beats_vote", 0)
    table["rank"] = table.pop("speaks") * (1 + (table.get("previous", 0) > 0))
    table["tenure"] = table["rank"] * 6 * 3_600_000  # enough for a full vote
    return (
        old | {"clock": clock, "table": table} | {name: _uncorrected(old[name]) for name in ("unread", "held", "kept")}
    )


def migrate(state: State) -> State:
    clocks = {"clocks": {name: _clock(old) for name, old in state["clocks"].items()}} if "clocks" in state else {}
    return state | {"engine": _engine(state["engine"])} | clocks
