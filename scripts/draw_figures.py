"""Draw the figures of the manual. Each is the last plot of the example that it follows."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

import bayes_langevin as bl

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
EXAMPLE = re.compile(r"^```python\n(.*?)^```\s*(?:!\[[^]]*\]\([^)]*/([^/)]+)\))?", re.M | re.S)
FIRST_YEAR = 1964.5


def save(figure: Figure, name: str) -> None:
    """With a palette of colours, which makes the file much smaller."""
    figure.savefig(FIGURES / name, dpi=100)
    pixels = Image.open(FIGURES / name).convert("RGB")
    pixels.quantize(128, Image.Quantize.MAXCOVERAGE).save(FIGURES / name, optimize=True)


def draw_page(page: Path) -> dict:
    """Run a page's examples as far as its last figure, and return their variables."""
    examples, variables = EXAMPLE.findall(page.read_text("utf-8")), {}
    while examples and not examples[-1][1]:
        examples.pop()
    for code, name in examples:
        exec(code, variables)
        if name:
            save(plt.gcf(), name)
        plt.close("all")
    return variables


def series_and_fit(fit: bl.Fit) -> Figure:
    figure, (series, *curves) = plt.subplots(1, 3, figsize=(12, 3), layout="constrained")
    series.plot(FIRST_YEAR + fit.data.t, fit.data.x, color="0.3", lw=1)
    series.set(xlabel="year", ylabel=fit.data.names[0], title="in: a series")
    bl.plot_fit(fit, ax=curves)
    curves[0].set_title("out: its drift")
    curves[1].set_title("out: its diffusion")
    return figure


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        save(series_and_fit(draw_page(ROOT / "README.md")["fit"]), "fit.png")
        for path in sorted((ROOT / "docs").rglob("*.md")):
            draw_page(path)
