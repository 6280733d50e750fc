"""A report as one HTML page that needs no network, with its figures inside it."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_langevin._version import __version__
from bayes_langevin.errors import InputError, LangevinWarning
from bayes_langevin.report.document import SAMPLER_FIGURES, Figure, Report
from bayes_langevin.report.terminal import TEXT_COLUMNS
from bayes_langevin.report.typeset.answer import Answer

if TYPE_CHECKING:
    import matplotlib.figure

_DPI = 130
_COMPRESSION = 3  # of 9: the usual 6 takes half as long again, for files a tenth smaller
_STACKED = ("fit", "response", "simulations", "checks", "intervals")  # on a phone
_MARGIN = 4  # pixels to either side of a column of panels


class Image(NamedTuple):
    """PNGs for a screen and for a phone. If there is none, the caption says why."""

    caption: str
    wide: bytes | None = None
    narrow: bytes | None = None


def render(report: Report, answer: Answer, images: Mapping[str, Image]) -> str:
    """All text is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["base64"] = lambda png: base64.b64encode(png).decode()
    page = environment.get_template("report.html").render(
        report=report,
        answer=answer,
        images=images,
        version=__version__,
        TEXT_COLUMNS=TEXT_COLUMNS,
        SAMPLER_FIGURES=SAMPLER_FIGURES,
    )
    return page.lstrip()


def draw(name: str, figure: Figure) -> Image:
    """A figure that cannot be drawn does not stop the report. Its warnings join its caption."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LangevinWarning)
        try:
            wide, narrow = as_png(figure.draw, name in _STACKED)
        except InputError as refusal:
            return Image(f"There is no figure of the {name}. {refusal.args[0]}")
    sentences = [figure.caption, *figure.notes]
    for warning in caught:
        if isinstance(warning.message, LangevinWarning):
            sentences.append(warning.message.args[0])
        else:
            warnings.warn(warning.message, stacklevel=2)
    return Image(" ".join(dict.fromkeys(sentences)), wide, narrow)


def as_png(plot: Callable[[], object], stacked: bool = False) -> tuple[bytes, bytes | None]:
    """Draw without a window, and close the figure. `plot` returns it, or its axes.

    With `stacked`, a second picture has the columns of panels one below the other, if there are
    several. It is cut from the first, which costs far less than to draw it again.
    """
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = np.ravel(np.array(plot(), object))[0].figure
    figure.set_dpi(_DPI)
    try:
        figure.canvas.draw()  # savefig would draw it twice
        pixels = np.array(figure.canvas.buffer_rgba())
        spans = _columns(figure) if stacked and not figure.get_suptitle() else []
    finally:
        plt.close(figure)
    if len(spans) < 2:
        return _encoded(pixels), None
    columns = [pixels[:, max(int(a) - _MARGIN, 0) : int(b) + _MARGIN] for a, b in spans]
    width = max(column.shape[1] for column in columns)
    padded = [
        np.pad(column, ((0, 0), (width - column.shape[1], 0), (0, 0)), constant_values=255)
        for column in columns
    ]
    return _encoded(pixels), _encoded(np.vstack(padded))


def _columns(figure: "matplotlib.figure.Figure") -> list[list[float]]:
    """The left and right edge of each, in pixels. A colour bar stays with its panel."""
    spans: list[list[float]] = []
    boxes = [(axis.get_tightbbox(), axis.get_label() == "<colorbar>") for axis in figure.axes]
    for left, right, is_bar in sorted((box.x0, box.x1, bar) for box, bar in boxes if box):
        if spans and (is_bar or left < spans[-1][1]):
            spans[-1][1] = max(spans[-1][1], right)
        else:
            spans.append([left, right])
    return spans


def _encoded(pixels: np.ndarray) -> bytes:
    from matplotlib.image import imsave

    buffer = io.BytesIO()
    imsave(
        buffer,
        pixels,
        format="png",
        dpi=_DPI,
        origin="upper",
        pil_kwargs={"compress_level": _COMPRESSION},
    )
    return buffer.getvalue()
