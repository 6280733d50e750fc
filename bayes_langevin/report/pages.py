"""Pages that need no network: a template from templates/, with its figures inside it."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from bayes_langevin._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NARROW = " narrow"
"""After a figure's name, that of its form for a phone."""

_MARGIN = 4  # pixels to either side of a column of panels


def as_png(draw: Callable[[], object]) -> bytes:
    """Draw without a window, and close the figure. `draw` returns it, or its axes."""
    with _drawn(draw) as (_, pixels):
        return _encoded(pixels)


def wide_and_narrow(draw: Callable[[], object]) -> tuple[bytes, bytes | None]:
    """As `as_png`, and again with its columns of panels one below the other, if it has several.

    To cut the picture costs far less than to draw it again.
    """
    with _drawn(draw) as (figure, pixels):
        spans = [] if figure.get_suptitle() else _columns(figure)
    if len(spans) < 2:
        return _encoded(pixels), None
    columns = [pixels[:, max(int(a) - _MARGIN, 0) : int(b) + _MARGIN] for a, b in spans]
    width = max(column.shape[1] for column in columns)
    padded = [
        np.pad(column, ((0, 0), (width - column.shape[1], 0), (0, 0)), constant_values=255)
        for column in columns
    ]
    return _encoded(pixels), _encoded(np.vstack(padded))


def _columns(figure: "Figure") -> list[list[float]]:
    """From where to where each reaches, in pixels. A colour bar stays with its panel."""
    spans: list[list[float]] = []
    boxes = [(axis.get_tightbbox(), axis.get_label() == "<colorbar>") for axis in figure.axes]
    for left, right, is_bar in sorted((box.x0, box.x1, bar) for box, bar in boxes if box):
        if spans and (is_bar or left < spans[-1][1]):
            spans[-1][1] = max(spans[-1][1], right)
        else:
            spans.append([left, right])
    return spans


@contextmanager
def _drawn(draw: Callable[[], object]) -> Iterator[tuple["Figure", np.ndarray]]:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = np.ravel(np.array(draw(), object))[0].figure
    figure.set_dpi(130)
    try:
        figure.canvas.draw()  # savefig would draw it twice
        yield figure, np.array(figure.canvas.buffer_rgba())
    finally:
        plt.close(figure)


def _encoded(pixels: np.ndarray) -> bytes:
    from matplotlib.image import imsave

    buffer = io.BytesIO()
    imsave(buffer, pixels, format="png", dpi=130, origin="upper")
    return buffer.getvalue()


def render(template: str, title: str, figures: Mapping[str, bytes], **context: object) -> bytes:
    """A page in UTF-8, from a template that extends base.html and fills its block `content`.

    `figures` are PNGs by name, for the macro `figure` in parts.html. All text is escaped.
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals["NARROW"] = NARROW
    environment.globals["images"] = {
        name: base64.b64encode(png).decode() for name, png in figures.items()
    }
    page = environment.get_template(template).render(title=title, version=__version__, **context)
    return page.lstrip().encode()
