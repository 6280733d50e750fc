"""Names in any script: in an installed font that has their letters, or else in Latin ones."""

import functools
import itertools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.text import Text

_REGULAR = 400  # a font's weight


def make_legible(text: Text) -> None:
    """Matplotlib would draw a box for each letter that its font lacks."""
    if (words := text.get_text()).isascii():
        return
    own = font_manager.findfont(text.get_fontproperties())
    lacking = frozenset(c for c in words if not c.isascii() and not _has(own, c))
    if not lacking:
        return
    if family := _family_with(lacking):
        text.set_fontfamily([*text.get_fontfamily(), family])
        return
    from anyascii import anyascii

    parts = itertools.groupby(words, lacking.__contains__)
    text.set_text(
        "".join(anyascii("".join(part)) if lacks else "".join(part) for lacks, part in parts)
    )


def _has(path: str, letter: str) -> bool:
    return bool(font_manager.get_font(path).get_char_index(ord(letter)))


@functools.cache
def _family_with(letters: frozenset[str]) -> str | None:
    upright = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda f: (f.weight != _REGULAR, "Sans" not in f.name, f.name)):
        # A last resort font has every letter, but draws each as a box.
        if "lastresort" not in font.name.replace(" ", "").lower():
            with suppress(OSError, RuntimeError):  # a font that cannot be loaded
                if all(_has(font.fname, letter) for letter in letters):
                    return font.name
    return None
