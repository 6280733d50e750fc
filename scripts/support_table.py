"""Write the table of what each likelihood supports into the manual. With --check, only compare."""

import re
import sys
from pathlib import Path

from bayes_langevin.likelihoods import LIKELIHOODS, find_likelihood
from bayes_langevin.likelihoods.support import MAX_ROWS, Feature, Support

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "likelihoods.md"
TABLE = re.compile(r"^\| \| `small-tau`.*?\n(?!\|)", re.MULTILINE | re.DOTALL)


def cell(support: Support, feature: Feature) -> str:
    if feature in support.requires:
        return "required"
    if feature not in support.features:
        return "no"
    return "yes" if support.unlimited is None or feature in support.unlimited else "yes*"


def table() -> str:
    supports = [find_likelihood(name).support for name in LIKELIHOODS]
    rows = [
        ["", *(f"`{name}`" for name in LIKELIHOODS)],
        ["---"] * (1 + len(supports)),
        ["step", *(support.step.value for support in supports)],
        *([feature.value, *(cell(s, feature) for s in supports)] for feature in Feature),
        ["reflecting walls", *("yes" if support.walls else "no" for support in supports)],
        [
            f"more than {MAX_ROWS:,} transitions (not with *)",
            *("no" if support.unlimited is None else "yes" for support in supports),
        ],
    ]
    return "".join(f"| {' | '.join(row)} |\n".replace("|  |", "| |") for row in rows)


if __name__ == "__main__":
    old = PAGE.read_text(encoding="utf-8")
    new, found = TABLE.subn(lambda _: table(), old)
    if found != 1 or ("--check" in sys.argv and new != old):
        sys.exit(f"The table in {PAGE.name} is out of date. Run python scripts/support_table.py")
    if new != old:
        PAGE.write_text(new, encoding="utf-8")
