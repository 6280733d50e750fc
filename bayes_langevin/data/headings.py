"""What the name of a column says about it."""

import re

from bayes_langevin.data.arrays import without_unit
from bayes_langevin.data.times import seconds_in

_TIME = re.compile(
    r"(t|time|times|timestamp|date|datetime|years?|seconds?|zeit|datum|age)([\W_].*)?"
)
_LIKELY_TIME = re.compile(
    r"(elapsed|tiempo|tempo|temps|fecha|tid|tijd|czas|время|时间|時間|日期|[bhm]?jd)([\W_].*)?"
    r"|position_t|.*[\W_]time"
)
_FRAME = re.compile(r"(frames?|slice|image)[\W_]*(n|no|nr|num|number|id|idx|index)?\W*")
_RUN_WORD = (
    "run|track|traj|trajectory|trace|trial|rep|replica|replicate|repeat|path|cell|particle|bead"
    "|sim|simulation|sample|series|reali[sz]ation|subject|animal|walk|walker|member|seed|molecule"
)
_ID = re.compile(
    r"id|(run|track|traj|trajectory|trial|replica|replicate|particle|bead|cell|subject|animal"
    r"|individual|station|ticker|symbol)[\W_]*(id|no|nr|num|number|name|index|idx)?\W*"
)
_RUN = re.compile(rf"({_RUN_WORD})[\W_]*\d+")
_SUMMARY = re.compile(
    r"(grand )?(mean|average|avg|median|sd|s\.d|std|std\.? ?dev|stdev|standard deviation|sem|se"
    r"|var|variance|min|minimum|max|maximum|sum|totals?|subtotal|count|mittelwert|summe)\W*"
)
_UNIT = re.compile(
    r"|[\[(].*[\])]|[-–1%]|[pnµμumckM]?(m|s|V|A|N|K|Pa|Hz|g|rad)|°\w?"
    r"|a\.?u\.?|\S+/\S+|px|[dD]eg ?\w?"
)
_UNIT_IN_NAME = re.compile(r"(.*?)(?:\s*[(\[](.*)[)\]]|\s*[_/]\s*(\w+))")
DATE_PARTS = {
    "year": "years?|yr|yy|yyyy|jahr|año|année",
    "quarter": "quarter|qtr",
    "month": "month|mon|mo|mm|mth|monat|mes|mois",
    "day": "day|dd|dy|da|tag|día|jour",
    "yearday": "doy|yday|day_?of_?year|day of year|julian ?day|jday",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
}
"""In the order in which `time` lists them, where their own names do not say."""


def _plain(name: str) -> str:
    return name.strip().lower()


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(_plain(name)))


def may_be_time(name: str) -> bool:
    """A name for the time that is believed only of a column that looks the part."""
    return bool(_LIKELY_TIME.fullmatch(_plain(name)))


def is_age(name: str) -> bool:
    return bool(re.search(r"(^|[\W_])(age|bp|b2k)($|[\W_])", name.lower()))


def is_frame(name: str) -> bool:
    return bool(_FRAME.fullmatch(_plain(name)))


def is_part(name: str, part: str) -> bool:
    return bool(re.fullmatch(DATE_PARTS[part], without_unit(_plain(name))))


def is_id(name: str) -> bool:
    """Whether a column of this name usually tells runs apart."""
    return bool(_ID.fullmatch(_plain(name)))


def is_run(name: str) -> bool:
    """As in "track 7"."""
    return bool(_RUN.fullmatch(without_unit(_plain(name))))


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(_plain(cell)))


def are_units(cells: list[str]) -> bool:
    known = [bool(_UNIT.fullmatch(cell) or seconds_in(cell)) for cell in cells]
    return 2 * sum(known) >= len(known) and not {"t", "x", "y", "d"} & set(cells)


def unit_of(name: str, below: str = "") -> str | None:
    """The unit in a name or below it: a known one, as in "yr BP", or else whatever it says."""
    match = _UNIT_IN_NAME.fullmatch(name)
    stated = [below.strip("[]() "), match and match[2]]
    whole = _plain(name) if len(name.strip()) > 3 else ""  # such as "year" or "seconds"
    julian = "day" if re.match(r"[bhm]?jd(\W|_|$)", _plain(name)) else ""
    for unit in filter(None, [*stated, match and match[3], whole, julian]):
        if seconds_in(word := re.split(r"\s+(?:since|bp|b2k|before|ago)\b", unit, flags=re.I)[0]):
            return word
    return next((unit for unit in stated if unit and unit != "-"), None)
