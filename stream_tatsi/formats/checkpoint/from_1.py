"""From format 1 to format 2."""

from stream_tatsi.arrays import State

# Format 1 knew the corrector's inputs only by position. These are the names of those positions.
_OWN_TERMS = "constant base tatsi top level analog change lead shift trend neighbours"
_OWN_CUES = "scale analog_spread spread step level_doubt congestion top youth neighbours shift disagreement"
_END_TERMS = (
    "speed miss last_step smooth miss_short miss_hours miss_day miss_week base_change drift level_change "
    "change_change component_change analog_change shift"
)
_END_CUES = "inverse_gap closeness fade chop rough flat congestion miss last_step miss_hours drift"


def _names(**groups: str) -> list[str]:
    return [f"{group}.{name}" for group, names in groups.items() for name in names.split()]


_FEATURES = {
    "live": {"terms": _names(own=_OWN_TERMS, before=_END_TERMS), "cues": _names(own=_OWN_CUES, before=_END_CUES)},
    "bridge": {
        "terms": _names(own=_OWN_TERMS, before=_END_TERMS, after=_END_TERMS, next="trend shift"),
        "cues": _names(own=_OWN_CUES, before=_END_CUES, after=_END_CUES, ends="apart"),
    },
}


def _renamed(state: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in state.items()}


def _model(tracker: State) -> State:
    old, (first, end) = tracker["model"], tracker["trail_span"]
    fitted = {
        "factors": old["factors"] and _renamed(old["factors"], shaped="observed"),
        "network": old["survey"] and _renamed(old["survey"], waves="loadings", wave_noise="noise"),
    }
    model = {
        "fitted": fitted,
        "scores": tracker["card"],
        "memory": tracker["carried"],
        "ends": {"values": tracker["held"], "slots": tracker["held_at"]},
        "recent": {"ring": tracker["trail"], "first": first, "end": end},
    }
    for kind, features in _FEATURES.items():
        fitted[kind] = {"features": features, "parameters": old[kind]["state"], "steps": old[kind]["steps"]}
        model[kind] = {"features": features} | {key: tracker[key][kind] for key in ("calibration", "blocks", "fresh")}
    return model


def _refits(refits: State) -> State:
    pending = refits["pending"] and _renamed(refits["pending"], lesson="plan")
    if pending:
        pending["plan"] = _renamed(pending["plan"], resurvey="renew_network") | {"features": _FEATURES}
    return refits | {"pending": pending}


def migrate(shard: State) -> State:
    engine = _renamed(shard["engine"], tracker="model")
    engine |= {"model": _model(engine["model"]), "refits": _refits(engine["refits"])}
    return shard | {"engine": engine}
