"""What the name of a column says about it, and which way its cells run."""

import re
from collections.abc import Iterable, Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np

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
_PHYSICAL_UNIT = re.compile(
    r"[fpnµμumcdhkMG]?(m|s|g|V|A|N|K|Pa|Hz|rad|W|Wh|J|eV|[lL]|T|F|C|S|M|mol|Ω|[oO]hm|bar|Torr)[23²³]?"
    r"|°\w?|[dD]eg(rees?)? ?\w?|[%‰$€£¥Å]|pp[mb]|px|pixels?|microns?|in|inch|ft|mi|lbs?|oz|psi|atm"
    r"|mmHg|kt|mph|rpm|dB\w?|[^\W\d]{1,4}/[^\W\d]{1,4}[23²³]?"
)
_SAME_UNIT = {"[µμ]": "u", "^microns?$": "um", "^(°|[dD]eg(rees?)? ?)(?=[CFK]$)": "", "²": "2"}
_SAME_UNIT |= {"^(°|[dD]eg(rees?)?)$": "deg", "^pixels?$": "px", "^inch$": "in", "l$": "L"}
_COUNTED = re.compile(r"\b(in \w+$|(ticks?|frames?|samples|steps|cycles|counts|m)$)")
_SCALED = re.compile(r"\b(x?\d+(e\d+)? ?|half |tenths? (of )?)([a-zµμ]+)\b")
_QUANTITY = re.compile(
    r"(variable|var|parameter|param|quantity|measure|measurement|metric|indicator|element|field"
    r"|analyte|pollutant)[\W_]*(name|code|id|type)?"
)
_UNIT_IN_NAME = re.compile(r"(.*?)(?:\s*[(\[](.*)[)\]]|\s*[_/]\s*(\w+))")
_FEWEST_CHANGES = 8  # all of which go one way by chance in 1 random walk of 128
_ONE_WAY = 0.8  # nine changes in ten, which allows for months that start again each year
DATE_PARTS = {
    "year": "years?|yr|yy|yyyy|jahr|año|année",
    "quarter": "quarter|qtr",
    "month": "month|mon|mo|mm|mth|monat|mes|mois",
    "week": "week|wk|ww|kw|woche|semana|semaine|iso_?week|week[ _]?(no|nr|num|number|of.year)",
    "day": "day|dd|dy|da|tag|día|jour",
    "yearday": "doy|yday|day_?of_?year|day of year|julian ?day|jday",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mn|mi|mm",
    "second": "second|sec|ss",
}
"""In the order in which `time` lists them, where their own names do not say."""


def _plain(name: str) -> str:
    return name.strip().lower()


def _words(name: str) -> list[str]:
    """Of a name such as time_in_s, TimeMs or TIMEMS."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    spaced = re.sub(r"^(time|t)([mµμunp]s|[mu]?secs?)$", r"\1 \2", spaced)
    return re.findall(r"[^\W_]+", spaced)


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(_plain(name)))


def may_be_time(name: str) -> bool:
    """A name for the time that is believed only of a column that looks the part."""
    return bool(_LIKELY_TIME.fullmatch(_plain(name)))


def hints_at_time(name: str) -> bool:
    """As TimeMs or hours does. It is believed only if nothing else gives the step."""
    words = _words(name)
    return any(is_time(word) or may_be_time(word) for word in words if len(word) > 1) or (
        len(name) > 1 and seconds_in(unit_of(name)) is not None and bool(seconds_in(words[0]))
    )


def is_age(name: str) -> bool:
    return bool(re.search(r"(^|[\W_])(age|ago|bp|b2k)($|[\W_])", name.lower()))


def is_frame(name: str) -> bool:
    return bool(_FRAME.fullmatch(_plain(name)))


def is_part(name: str, part: str) -> bool:
    return bool(re.fullmatch(DATE_PARTS[part], without_unit(_plain(name))))


def is_id(name: str) -> bool:
    """Whether a column of this name usually tells runs apart."""
    return bool(_ID.fullmatch(_plain(name)))


def names_quantities(name: str) -> bool:
    """Whether a column of this name says what each row measures, as in a tidy table."""
    return bool(_QUANTITY.fullmatch(_plain(name)))


def names_units(name: str) -> bool:
    return bool({"unit", "units", "uom", "einheit", "unité", "unidad"} & {*_words(name)[-1:]})


def names_rows(name: str) -> bool:
    """Whether a column of this name is the time, a count or an id, as first columns often are."""
    is_count = re.fullmatch(
        r"\W*(i|n|nr|no|num|number|index|idx|row|obs|step|sample)\W*", _plain(name)
    )
    is_part_of_date = any(is_part(name, part) for part in DATE_PARTS)
    return (
        bool(is_count)
        or is_part_of_date
        or any(test(name) for test in (is_time, may_be_time, hints_at_time, is_frame, is_id))
    )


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
    if written := next((unit for unit in stated if unit and unit != "-"), None):
        return written
    words = _words(name.partition(" since ")[0])
    # A lone letter is a unit only at the end, as in "Time s".
    found = [i for i, w in enumerate(words) if seconds_in(w) and (w[1:] or 0 < i == len(words) - 1)]
    if not found or other_unit_in(name):
        return None
    is_single = len({seconds_in(words[i]) for i in found}) == 1
    return words[found[0]] if is_single or words[found[0] + 1] == "of" else None


def other_unit_in(name: str) -> str | None:
    """Words in the name of a time that may be a unit, but no known one, as in time_10ms."""
    text = " ".join(_words(name))
    if (scaled := _SCALED.search(text)) and seconds_in(scaled[4]):
        return scaled[0]
    counted = _COUNTED.search(text)
    word = counted and counted[0].removeprefix("in ")
    return None if seconds_in(word) else word


def is_unit(text: str) -> bool:
    return bool(_PHYSICAL_UNIT.fullmatch(text) or seconds_in(text))


def unit_of_values(name: str, below: str = "") -> str | None:
    """A known unit below a name, in its brackets or at its end. Else a word in such a place."""
    match = _UNIT_IN_NAME.fullmatch(name)
    stated = [below.strip("[]() "), ((match and match[2]) or "").strip()]
    _, *ends = re.split(r"[\s_,]+|(?<=^\w)/|(?<=\w{3})/", without_unit(name).strip())
    # A lone letter at the end more often names a sensor or an axis.
    ends = [end for end in ends[-1:] if len(end) > 1 or end in tuple("mgV%")]
    known = (unit for unit in stated + ends if unit and is_unit(unit))
    return next(known, next((word for word in stated if word.isalpha()), None))


def distinct_units(units: Iterable[str | None]) -> list[str]:
    """One spelling of each."""
    found: dict[object, str] = {}
    for unit in filter(None, units):
        key = unit
        for spelling, usual in _SAME_UNIT.items():
            key = re.sub(spelling, usual, key)
        found.setdefault((unit.islower() and seconds_in(unit)) or key, unit)
    return list(found.values())


def are_surely_units(texts: Sequence[str]) -> bool:
    """Lone letters such as A and C may as well be flags."""
    return all(map(is_unit, texts)) and not all(len(t) == 1 and t.isalpha() for t in texts)


def direction(cells: Sequence[str], runs: Sequence[object] | None = None) -> int:
    """1 if nearly every change from cell to cell is a rise, -1 if it is a fall, and else 0.

    Text is compared by the numbers in it, in either order, as in 2020-W07 and 7/2020. `runs` has
    each cell's run, if there are several.
    """
    rows = [i for i, cell in enumerate(cells) if re.search(r"\d", cell)]
    if runs is not None:
        rows.sort(key=lambda i: str(runs[i]))
    try:
        ways = [[(float(cells[i].replace(",", ".")),) for i in rows]]
    except ValueError:
        keys: list[Any] = [tuple(map(float, re.findall(r"\d+", cells[i]))) for i in rows]
        ways = [keys, [key[::-1] for key in keys]]
    joined = [runs is None or runs[a] == runs[b] for a, b in pairwise(rows)]
    for keys in ways:
        steps = [(b > a) - (b < a) for a, b in compress(pairwise(keys), joined) if a != b]
        if len(steps) >= _FEWEST_CHANGES and abs(mean := np.mean(steps)) >= _ONE_WAY:
            return int(np.sign(mean))
    return 0
