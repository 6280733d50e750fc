"""The pieces of a formula in two notations. Browsers set MathML themselves, without a script."""

import html
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable

from bayes_langevin.text import plain

_SMALL = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
GREEK = _SMALL | {n.title(): c.upper() for n, c in _SMALL.items() if c in "γδθλξπσυφψω"}
"""The letters that LaTeX has a command for, by name."""

_COMMANDS = {letter: rf"\{name} " for name, letter in GREEK.items()} | {"µ": r"\mu "}
_OPERATORS = {"−": "-", "·": r"\cdot ", "×": r"\times ", "⟨": r"\langle ", "⟩": r"\rangle "}
_IN_TEXT = {
    **{mark: rf"\{mark}" for mark in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "−": "$-$"},
    **{letter: f"${command.strip()}$" for letter, command in _COMMANDS.items()},
}


class Notation(ABC):
    def name(self, name: str) -> str:
        """With Greek letters for their names, and an index for digits or what follows a _."""
        parts = re.fullmatch(r"([^\W\d_]+)_?([0-9]*|(?<=_)\w+|[0-9]\w+)", name)
        if parts is None or name.endswith("_"):
            return self.word(name)
        base = self.word(GREEK.get(parts[1], parts[1]))
        if not parts[2]:
            return base
        indices = [self.digits(i) if i.isdigit() else self.word(i) for i in parts[2].split("_")]
        return self.indexed(base, self.operator(",").join(indices))

    def number(self, text: str) -> str:
        """From Python's way to write one."""
        sign = self.operator("−", spaced=False) * text.startswith("-")
        digits, _, exponent = text.lstrip("-").partition("e")
        if not exponent:
            return sign + self.digits(digits)
        factor = "" if digits == "1" else self.digits(digits) + self.operator("×")
        return sign + factor + self.power(self.digits("10"), self.number(str(int(exponent))))

    def product(self, factors: Iterable[str]) -> str:
        return self.space.join(factors)

    space: str

    @abstractmethod
    def word(self, text: str, upright: bool = False) -> str:
        """A single letter is italic, unless it is to be upright."""

    @abstractmethod
    def digits(self, text: str) -> str: ...

    @abstractmethod
    def operator(self, sign: str, spaced: bool = True) -> str:
        """As a bracket, it keeps its size, so that a line may break before its partner."""

    @abstractmethod
    def bracketed(self, inside: str, brackets: str = "()") -> str: ...

    @abstractmethod
    def indexed(self, base: str, index: str) -> str: ...

    @abstractmethod
    def power(self, base: str, exponent: str) -> str: ...

    @abstractmethod
    def fraction(self, above: str, below: str) -> str: ...

    @abstractmethod
    def root(self, inside: str) -> str: ...


class MathML(Notation):
    space = '<mspace width="0.17em"></mspace>'

    def word(self, text: str, upright: bool = False) -> str:
        return f"<mi{' mathvariant="normal"' * upright}>{html.escape(text)}</mi>"

    def digits(self, text: str) -> str:
        return f"<mn>{html.escape(text)}</mn>"

    def operator(self, sign: str, spaced: bool = True) -> str:
        room = "0.22em" if spaced and sign in "+−=×·" else "0"
        return f'<mo stretchy="false" lspace="{room}" rspace="{room}">{sign}</mo>'

    def bracketed(self, inside: str, brackets: str = "()") -> str:
        if "<mfrac>" not in inside:
            return f"<mrow>{self.operator(brackets[0])}{inside}{self.operator(brackets[1])}</mrow>"
        left, right = (f'<mo stretchy="true" lspace="0" rspace="0">{b}</mo>' for b in brackets)
        return f"<mrow>{left}{inside}{right}</mrow>"

    def indexed(self, base: str, index: str) -> str:
        return f"<msub><mrow>{base}</mrow><mrow>{index}</mrow></msub>"

    def power(self, base: str, exponent: str) -> str:
        return f"<msup><mrow>{base}</mrow><mrow>{exponent}</mrow></msup>"

    def fraction(self, above: str, below: str) -> str:
        return f"<mfrac><mrow>{above}</mrow><mrow>{below}</mrow></mfrac>"

    def root(self, inside: str) -> str:
        return f"<msqrt>{inside}</msqrt>"


class LaTeX(Notation):
    space = r"\,"

    def word(self, text: str, upright: bool = False) -> str:
        if " " in text or not (text.isascii() or set(text) <= set(_COMMANDS)):
            return rf"\mbox{{{as_latex_text(text)}}}"
        letters = "".join(_COMMANDS.get(c, c) for c in text).replace("_", r"\_")
        return rf"\mathrm{{{letters}}}" if upright or len(text) > 1 else letters

    def digits(self, text: str) -> str:
        return text

    def operator(self, sign: str, spaced: bool = True) -> str:
        command = _OPERATORS.get(sign, sign)
        return f" {command.strip()} " if spaced and sign in "+−=×·" else command

    def bracketed(self, inside: str, brackets: str = "()") -> str:
        left, right = (r"\left", r"\right") if r"\frac" in inside else ("", "")
        return f"{left}{brackets[0]}{inside}{right}{brackets[1]}"

    def indexed(self, base: str, index: str) -> str:
        return f"{base.strip()}_{{{index}}}"

    def power(self, base: str, exponent: str) -> str:
        return f"{base.strip()}^{{{exponent}}}"

    def fraction(self, above: str, below: str) -> str:
        return rf"\frac{{{above}}}{{{below}}}"

    def root(self, inside: str) -> str:
        return rf"\sqrt{{{inside}}}"


def as_latex_text(text: str) -> str:
    """Text from the user's file, in which nothing can pass for a command."""
    return "".join(_IN_TEXT.get(c, c) for c in unicodedata.normalize("NFC", plain(text)))
