"""What a column's name says about it. Names only propose: `columns/` checks them against the data."""

import re
import unicodedata
from functools import lru_cache

from stream_tatsi.settings.measures import FLOW, OCCUPANCY, SPEED

SENSOR, TIME, DATE = "sensor", "time", "date"
YEAR, MONTH, DAY, HOUR, MINUTE, SECOND, SLOT = "year", "month", "day", "hour", "minute", "second", "slot"
LANE, DIRECTION, ROW, OBSERVED = "lane", "direction", "row", "observed"

_THINGS = "sensor|link|station|detector|segment|site|road|device|loop|location|section|tmc|vds|edge|way|xdseg"
_NUMBERED = "(?:id|no|nr|num|number|index|idx|code)?"
# Whole names, as `plain` gives them.
_PATTERNS = {
    SENSOR: rf"id|sid|(?:{_THINGS})(?:id|code|no|nr|number|key)?",
    TIME: r"time|timestamp|datetime|ts|tstamp|dataasof|asof|epoch|zeit|uhrzeit|zeitstempel|heure|hora"
    r"|timeofday|dateandtime|dateheure|fechahora|unix|when"
    r"|(?:measurement|observation|reading|event|record|sample|start|local|utc|unix|epoch|interval)"
    r"(?:time|timestamp|tstamp|datetime|start)|(?:observed|measured|recorded)at"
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
    OBSERVED: "(?:pct|percent)?observed(?:pct|percent)?",
}
_CONTRACT = {SENSOR: "sensorid", TIME: "timestamp", SPEED: "speed", FLOW: "flow", OCCUPANCY: "occupancy"}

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
    return bool(re.fullmatch(_PATTERNS[role], plain(name if name.isascii() else _words(name))))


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


def is_hourly(name: str) -> bool:
    """
    >>> is_hourly("Flow (veh/h)"), is_hourly("flow_vph"), is_hourly("Flow (Veh/5 Minutes)")
    (True, True, False)
    """
    return bool(re.search(r"\b(?:vph|(?:veh|vehicles|kfz|vtg) (?:per )?(?:h|hr|hour|u))\b", _words(name)))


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


def unit_in(name: str) -> str | None:
    """
    >>> unit_in("speed_mph_mean"), unit_in("Speed (km/h)"), unit_in("Triumph Rd"), unit_in("v (m/s)")
    ('mph', 'km/h', None, 'm/s')
    """
    words = _words(name)
    if (
        re.search(r"\b(?:speed|avg|mean|v)?(?:in)?mph\b|\bmi h\b|\bmiles per hour\b", words)
        or plain(name) == "speedmph"
    ):
        return "mph"
    if re.search(r"(?:kmh|kph|kmph)\b|\bkm (?:h|hr|u|t|per hour)\b", words):
        return "km/h"
    return "m/s" if re.search(r"\b(?:m s|mps)\b", words) else None


def looks_like_time(cell: str) -> bool:
    text = cell.strip()[:64]
    return bool(re.search(r"\d[-/.]\w+[-/.]\d|\d:\d\d", text) or re.fullmatch(r"\d{9,19}(\.\d+)?", text))
