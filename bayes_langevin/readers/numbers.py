"""Cells to numbers. What could be read in two ways is refused."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError
from bayes_langevin.readers.cells import CURRENCIES, MISSING, kind_of
from bayes_langevin.readers.table import Table, holds, is_text

_PROBE = 200  # cells on which a way of reading is tried first, since a failure is slow
_FLOAT = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))$"
_SPACES = " '’\u00a0\u202f"
_FOOTNOTE = r"(\d)\s?[*†‡#]{1,3}$"
_PARTS = (
    rf"^(?P<open>[-+(]?)\s*(?P<before>[{CURRENCIES}%]|[A-Z]{{1,2}}\$|[A-Z]{{3}} )?"
    r"\s?(?P<sign>[-(]?)"
    rf"(?P<digits>(?:\d(?:[\d.,{_SPACES}]*[\d.,])?|[.,]\d+)(?:[eEdD]?[-+]?\d+)?|(?i:inf|infinity))"
    r"(?P<close>\)?)[\s\x{a0}\x{202f}]?(?P<after>[^\d\s.,()+-][^\d()]{0,7})?(?P<end>\)?)$"
)


def _count(cells: pa.Array, pattern: str) -> int:
    return pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0


def _grouped(mark: str, groups: str = "+") -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}}){groups}$"


class Numbers:
    """Reads one column, chunk by chunk, with one decimal mark and one `sign`, such as $ or mV."""

    def __init__(self, table: Table, where: str, missing: Sequence[str | float] = ()) -> None:
        self.where, self.decimal, self.thousands = where, table.decimal, table.thousands
        self.note = table.note
        self.sign: str | None = None
        words = MISSING | {str(word).strip().lower() for word in missing}
        self.words = pa.array(sorted(words))
        written = (str(word).replace(",", ".").replace("−", "-") for word in missing)
        self.sentinels = [float(w) for w in written if _count(pa.array([w]), _FLOAT)]

    def __call__(self, cells: pa.Array, lines: np.ndarray) -> Array:
        if is_text(cells):
            cells = self._parse(cells, lines)
        elif pa.types.is_temporal(cells.type):
            raise InputError(f"{self.where} {lines[0]} holds a time, not a value. Choose another.")
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if self.sentinels:
            with np.errstate(over="ignore"):
                marks = [*self.sentinels, *np.array(self.sentinels, np.float32)]
            values = np.where(np.isin(values, marks), np.nan, values)
        if np.isinf(values).any():
            raise InputError(
                f"{self.where} {lines[np.isinf(values).argmax()]} holds an infinity. Remove "
                "it, or treat it as a gap with missing=inf (--missing inf)."
            )
        return values

    def _parse(self, cells: pa.Array, lines: np.ndarray) -> pa.Array:
        """By the quickest way that reads every cell."""
        if self.decimal is None and holds(cells, ".,"):
            self.decimal = self._find_mark(cells, lines)
        if self.decimal == ",":
            self.note("decimal comma")
        ways: list[Callable[[pa.Array], pa.Array]] = [lambda same: same, self._without_gaps]
        if self.decimal == ",":
            ways = [] if holds(cells, ".") else [self._with_points]
        for way in [] if self.sign else ways:
            try:
                way(cells.slice(0, _PROBE)).cast(pa.float64())
                values = way(cells).cast(pa.float64())
            except pa.ArrowInvalid:
                continue
            self.sign = "" if values.null_count < len(values) else self.sign
            return values
        return self._parse_decorated(cells, lines)

    def _without_gaps(self, cells: pa.Array) -> pa.Array:
        lacking = pc.is_in(pc.ascii_lower(cells), self.words)
        return pc.if_else(lacking, pa.scalar(None, pa.string()), cells)

    def _with_points(self, cells: pa.Array) -> pa.Array:
        return pc.replace_substring(self._without_gaps(cells), ",", ".")

    def _parts(self, cells: pa.Array) -> tuple[np.ndarray, dict[str, pa.Array]]:
        """Whether each cell is filled, and its digits and what stands about them."""
        text = self._without_gaps(pc.utf8_trim_whitespace(cells))
        if holds(text, "*†‡#") and _count(text, _FOOTNOTE):
            self.note("marks such as * after a number are ignored")
            text = pc.replace_substring_regex(text, _FOOTNOTE, r"\1")
        parts = pc.extract_regex(pc.replace_substring(text, "−", "-"), _PARTS)
        named = zip((part.name for part in parts.type), parts.flatten(), strict=True)
        return np.asarray(text.is_valid()), {name: part.fill_null("") for name, part in named}

    def _parse_decorated(self, cells: pa.Array, lines: np.ndarray) -> pa.Array:
        """Groups of thousands, Fortran's exponents, brackets for a minus, and signs."""
        filled, parts = self._parts(cells)
        mark, digits = self.decimal or ".", parts["digits"]
        other = f"[{'.' if mark == ',' else ','}{_SPACES}]"
        grouped = rf"^[1-9]\d{{0,2}}(({other}\d\d)*|({other}\d{{3}})*){other}\d{{3}}(\{mark}\d*)?$"
        joined = pc.replace_substring_regex(digits, other, "")
        digits = pc.if_else(pc.match_substring_regex(digits, grouped), joined, digits)
        wrong = np.asarray(pc.match_substring_regex(digits, other))
        digits = pc.replace_substring(digits, mark, ".")
        digits = pc.replace_substring_regex(digits, r"[dD]", "e")
        digits = pc.replace_substring_regex(digits, r"(\.\d+)([-+]\d{3})$", r"\1e\2")
        wrong = wrong | ~np.asarray(pc.match_substring_regex(digits, _FLOAT))

        def count(character: str, *names: str) -> np.ndarray:
            return np.sum([np.asarray(pc.equal(parts[name], character)) for name in names], axis=0)

        brackets, minus = count("(", "open", "sign"), count("-", "open", "sign")
        wrong |= (brackets != count(")", "close", "end")) | (brackets + minus > 1)
        signs = pc.binary_join_element_wise(parts["before"], parts["after"], "")
        wrong |= self._differ_in_sign(pc.utf8_trim_whitespace(signs), filled & ~wrong)
        if (wrong := wrong & filled).any():
            self._refuse(cells[wrong.argmax()].as_py(), lines[wrong.argmax()])
        if brackets.any():
            self.note("numbers in brackets are negative")
        values = pc.if_else(filled, digits, "nan").cast(pa.float64())
        return pa.array(np.where(brackets + minus, -1, 1) * values.to_numpy())

    def _differ_in_sign(self, signs: pa.Array, among: np.ndarray) -> np.ndarray:
        """A currency may be left off. Any other sign could be a factor, so all must have it."""
        found = pc.value_counts(signs.filter(among)).to_pylist()
        usual = [entry["values"] for entry in sorted(found, key=lambda entry: -entry["counts"])]
        if usual and self.sign is None:
            self.sign = usual[0]
        if self.sign == "":
            self.sign = next((sign for sign in usual if sign and sign in CURRENCIES), "")
        if self.sign:
            self.note(f"numbers read without their {self.sign}")
        allowed = [self.sign or ""]
        if allowed[0] in CURRENCIES:
            allowed.append("")
        return ~np.asarray(pc.is_in(signs, pa.array(allowed)))

    def _refuse(self, cell: str, line: int) -> NoReturn:
        other = "." if self.decimal == "," else ","
        style = f" with the decimal mark {self.decimal or '.'!r}" if other in cell else ""
        if not style and kind_of(cell) in ("number", "nearly"):
            style = " like the others"
        raise InputError(
            f"{self.where} {line} holds {cell.strip()[:40]!r}, which is not a number{style}. "
            "Correct it, or name it as a gap with missing= (--missing)."
        )

    def _find_mark(self, cells: pa.Array, lines: np.ndarray) -> str | None:
        for part in (cells.slice(0, _PROBE), cells):
            if _count(part, r"[^-\d.,]"):
                digits = self._parts(part)[1]["digits"]
            else:
                digits = self._without_gaps(part).fill_null("")
            votes = {
                mark: _count(digits, rf"\{mark}[^.,]*$")
                - _count(digits, _grouped(mark))
                + _count(digits, _grouped(other, "{2,}"))
                for mark, other in (".,", ",.")
            }
            if any(votes.values()):
                return max(votes, key=votes.__getitem__)
        # Every mark has three digits after it, so it may as well separate thousands.
        bare = pc.unique(digits.filter(pc.match_substring_regex(digits, r"^-?[1-9]\d\d$")))
        for mark in ",.":
            if (row := pc.index(pc.match_substring(digits, mark), True).as_py()) < 0:
                continue
            if mark == self.thousands or len(bare) > 1:  # one such number may mark a gap
                raise InputError(
                    f"{self.where} {lines[row]} holds {cells[row].as_py()!r}, where {mark!r} may "
                    "mark decimals or thousands. Give the decimal mark with decimal= (--decimal)."
                )
            return mark
        return None
