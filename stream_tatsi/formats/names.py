"""What a column's name says about it. Names only propose: `columns/` checks them against the data."""

import re
import unicodedata
from functools import lru_cache

from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED

SENSOR, TIME, DATE = "sensor", "time", "date"
YEAR, MONTH, DAY, HOUR, MINUTE, SECOND, SLOT = "year", "month", "day", "hour", "minute", "second", "slot"
LANE, DIRECTION, ROW = "lane", "direction", "row"
END, DURATION, UNIT, VALUE = "end", "duration", "unit", "value"

_THINGS = "sensor|link|station|detector|segment|site|road|device|loop|location|section|tmc|vds|edge|way|xdseg"
_PERIODS = "interval|period|window|bin|slot|measurement|sample|aggregation"
_NUMBERED = "(?:id|no|nr|num|number|index|idx|code)?"
# Whole names, as `plain` gives them.
_PATTERNS = {
    SENSOR: rf"id|sid|(?:{_THINGS})(?:id|code|no|nr|number|key)?",
    TIME: r"time|timestamp|datetime|ts|tstamp|dataasof|asof|epoch|zeit|uhrzeit|zeitstempel|heure|hora"
    r"|timeofday|dateandtime|dateheure|fechahora|unix|when"
    r"|(?:measurement|observation|reading|event|record|sample|start|local|utc|unix|epoch|interval)"
    r"(?:time|timestamp|tstamp|datetime|start)|(?:observed|measured|recorded)at"
    rf"|(?:{_PERIODS}|time)?(?:start|begin|from)(?:time)?(?<!^from)|timewindow"
    r"|(?:time|timestamp|datetime|epoch|ts)(?:utc|local|ms|s|millis|seconds)",
    DATE: r"date|day|datum|fecha|(?:measurement|observation|local|start)date",
    SPEED: r"(?:avg|average|mean|current|median|traffic|vehicle|measured|observed)?"
    r"(?:speed|spd|velocity|geschwindigkeit|vitesse|velocidad)(?:avg|average|mean|value)?"
    r"(?:in)?(?:mph|kmh|kph|kmph)?|(?:avg|mean|v)?(?:mph|kmh|kph)",
    FLOW: r"(?:total|traffic|vehicle|veh)?(?:flow|volume|vol|count|vehicles)(?:rate)?"
    r"(?:vph|veh(?:per)?(?:h|hr|hour))?|vph",
    OCCUPANCY: r"(?:avg|average|mean)?(?:occupancy|occ)(?:pct|percent)?",
    YEAR: "year|yr|yyyy|jahr|annee|ano|anno|jaar|vuosi|年",
    MONTH: "month|mon|mo|m|monat|mois|mes|mese|maand|kuukausi|月",
    DAY: rf"(?:day|date){_NUMBERED}|dayofmonth|dd|d|tag|jour|dia|giorno|dag|paiva|日",
    HOUR: "hour|hr|hh|h|hourofday|stunde|heure|hora|ora|uur|tunti|時|时",
    MINUTE: "minutes?|min|mm|mi|minuteofday|minuto|minuut|minuutti|分",
    SECOND: "seconds?|sec|ss|seconds?ofday|sekunde|seconde|segundo|秒",
    SLOT: rf"(?:time)?(?:slot|step|period|interval|window|bin){_NUMBERED}|time{_NUMBERED}|t",
    LANE: rf"(?:lane|spur|fahrstreifen|voie|carril|corsia|rijstrook|kaista|车道|車道){_NUMBERED}"
    rf"|(?:vehicle|veh|length)?(?:class|category){_NUMBERED}|(?:vehicle|veh)type",
    DIRECTION: rf"(?:travel)?(?:dir|direction|richtung|fahrtrichtung|sens|sentido|richting|suunta|方向){_NUMBERED}"
    r"|directionoftravel|heading|bound",
    ROW: rf"|index|unnamed0|indexlevel0|(?:row|record|object|serial){_NUMBERED}|id|fid|oid|no|nr|key|pk",
    END: rf"(?:{_PERIODS}|time|timestamp|datetime|hour)?(?:end|ending|to|until|bis|ende|fin)"
    r"(?:time|timestamp|datetime)?|end(?:ed)?at|endof(?:period|interval)|endzeit|eindtijd",
    DURATION: rf"duration|(?:duration|{_PERIODS})(?:length|duration)?(?:in)?(?:s|secs?|seconds|mins?|minutes)",
    UNIT: r"(?:speed)?(?:units?|uom)",
    VALUE: r"values?|val|reading|measurement|data|y|wert|valeur|valor|waarde",
}
_CONTRACT = {SENSOR: "sensorid", TIME: "timestamp", SPEED: "speed", FLOW: "flow", OCCUPANCY: "occupancy"}

_ZONE_IN_NAME = re.compile(
    r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[UG]))((?i:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?)(?![a-z])|[(\[]([A-Z]{1,3}[TZ])[)\]]"
)

# Words within names.
_SPEED_WORDS = re.compile(
    r"\b(?:speeds?|spd|velocity|vitesse|velocidade?|velocita|snelheid|hastighe[td]|fart|nopeus|predkosc|rychlost|hız"  # noqa: RUF001
    r"|скорость|mph|kph|kmph|kmh|km h)\b|geschwindigkeit|snelheid|nopeus|速度|车速|車速|時速|时速|속도"
)
_NOT_THE_MEAN = re.compile(
    r"\b(?:limit|max|maximum|min|minimum|free|freeflow|ff|ref|reference|historic|historical|typical|posted|std|stdev"
    r"|stddev|sd|var|variance|deviation|percentile|p ?\d\d|85|85th|v85|bin|class|unit|units|ratio|quality|count)\b"
)
_COUNT_WORDS = re.compile(
    r"\b(?:flows?|volumes?|vol|counts?|vehicles|veh|vph|anzahl|debit|intensidad|intensiteit|flusso|antal)\b"
    r"|verkehrsstarke|流量|交通量|교통량"
)
_OCCUPANCY_WORDS = re.compile(r"\b(?:occupancy|occ|belegung|ocupacion|occupation)\b|占有率")
_OTHER_MEASURES = re.compile(
    r"\b(?:density|headway|travel ?time|duration|delay|length|distance|observed"
    r"|samples|points|vmt|vht|temperature|temp|quality|confidence|status)\b|%"
)
_PLACE_WORDS = re.compile(r"\b(?:lat|latitude|lon|lng|longitude)\b")
_ID_WORDS = re.compile(rf"\b(?:id|code|key|name|no|nr|number|det|detid|{_THINGS}|messstelle|detektor|capteur)\b")


@lru_cache(maxsize=1024)
def _words(name: str) -> str:
    """
    >>> _words("avgSpeed_km/h"), _words("Débit2")
    ('avg speed km h', 'debit 2')
    """
    parted = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Z])", " ", name)
    bare = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", parted)))
    return re.sub(r"[^\w%]+|_+", " ", bare.casefold()).strip()


def plain(name: str) -> str:
    """
    >>> plain(" Speed (km/h) ")
    'speedkmh'
    """
    return re.sub(r"[\W_]+", "", name.casefold())


def is_a(role: str, name: str) -> bool:
    """Tell whether a name is one of those that this role goes by. A time's name may have its zone in it."""
    if role in (TIME, END):
        name = _ZONE_IN_NAME.sub("", name)
    return bool(re.fullmatch(_PATTERNS[role], plain(name if name.isascii() else _words(name))))


def zone_in(name: str) -> str | None:
    """Find the offset or the zone's abbreviation that the name of a column of times states.

    >>> zone_in("Time (UTC+01:00)"), zone_in("timestamp_utc"), zone_in("Zeit [MEZ]"), zone_in("local_time")
    ('UTC+01:00', 'utc', 'MEZ', None)
    """
    found = _ZONE_IN_NAME.search(name)
    return found and (found[1] or found[2])


def matches(role: str, header: list[str]) -> list[int]:
    """Columns that may play a role. The product's own name for it settles any doubt."""
    own = [at for at, name in enumerate(header) if role in _CONTRACT and plain(name) == _CONTRACT[role]]
    return own or [at for at, name in enumerate(header) if is_a(role, name)]


def _mentions_speed(name: str) -> bool:
    """A measured speed, and not a limit, a percentile or a spread."""
    words = _words(name)
    unqualified = re.sub(r"\b\d+ ?min\b", "", words)
    return bool(_SPEED_WORDS.search(words)) and not _NOT_THE_MEAN.search(unqualified) and not _COUNT_WORDS.search(words)


def mentions(measure: str, name: str) -> bool:
    if measure == FLOW:
        return bool(_COUNT_WORDS.search(_words(name))) and "free flow" not in _words(name)
    return _mentions_speed(name) if measure == SPEED else bool(_OCCUPANCY_WORDS.search(_words(name)))


def hourly_factor(name: str) -> float | None:
    """Return what turns a flow into vehicles an hour, if its name says which time it is given for.

    >>> hourly_factor("Flow (veh/h)"), hourly_factor("flow_vph"), hourly_factor("Flow (Veh/5 Minutes)")
    (1.0, 1.0, 12.0)
    >>> hourly_factor("flow_per_hour"), hourly_factor("volume")
    (1.0, None)
    """
    words = _words(name)
    things = r"(?:vehs?|vehicles|kfz|fz|vtg|mvt|pcu)(?: per)?|per"
    found = re.search(rf"\b(?:{things}) (?:([1-9]\d*) ?)?(?:(h|hr|hour|u)|min|mins|minutes?)\b", words)
    if found:
        return (1 if found[2] else 60) / int(found[1] or 1)
    return 1.0 if re.search(r"\b(?:vph|vphpl|vehh|hourly rate)\b", words) else None


def suggests_rate(name: str) -> bool:
    """Tell whether a flow's name is one that rates mostly go by, though it states no unit."""
    return bool(
        re.search(r"\b(?:rate|intensity|intensidad|intensiteit|intensita|debit)\b|verkehrsstarke", _words(name))
    )


def occupancy_unit_in(name: str) -> str | None:
    words = _words(name)
    if re.search(r"%|\b(?:pct|percent|percentage|prozent)\b", words):
        return "percent"
    return "fraction" if re.search(r"\b(?:fraction|frac|ratio)\b", words) else None


def seconds_in_unit(name: str) -> int | None:
    """Return the seconds in the unit that the name of a column of durations states."""
    if re.search(r"(?:mins?|minutes)$", plain(name)):
        return 60
    return 1 if re.search(r"(?:s|sec)$", plain(name)) else None


def is_another_measure(name: str, measure: str = SPEED, but_place: bool = False) -> bool:
    """A latitude is no speed, but it can tell sensors apart."""
    kinds = (_SPEED_WORDS, _COUNT_WORDS, _OCCUPANCY_WORDS, _OTHER_MEASURES, *[_PLACE_WORDS] * (not but_place))
    return not mentions(measure, name) and any(kind.search(_words(name)) for kind in kinds)


def mentions_id(name: str) -> bool:
    return bool(_ID_WORDS.search(_words(name)))


def lane_in(name: str) -> tuple[str, str] | None:
    """A lane's number, and any other numbers in the name, which may be a station's.

    >>> lane_in("Lane 2 Speed (mph)"), lane_in("401_lane2_speed")
    (('2', ''), ('2', '401'))
    """
    found = re.search(r"\b(?:lane|ln|spur|voie|carril) (\d+)\b", words := _words(name))
    return found and (found[1], " ".join(re.findall(r"\d+", words.replace(found[0], ""))))


def looks_like_time(cell: str) -> bool:
    """Tell a time from a label. A label may name a zone, as "Time (UTC+01:00)" does."""
    text = re.sub(r"(?i)(?:UTC|GMT) ?[+-]\d\d?:\d\d", "", cell.strip()[:64])
    return bool(re.search(r"\d[-/.]\w+[-/.]\d|\d:\d\d", text) or re.fullmatch(r"\d{9,19}(\.\d+)?", text))
