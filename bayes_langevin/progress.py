"""A line on the terminal that says what a long fit is doing."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PATIENCE = 2.0  # seconds, within which a fit shows nothing
_show: ContextVar[Callable[[str], None] | None] = ContextVar("show", default=None)


def announce(stage: str) -> None:
    if (show := _show.get()) is not None:
        show(stage)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within it, the last stage that was announced is shown with the time so far."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn("line"), "{task.description}", progress.TimeElapsedColumn()
    line = progress.Progress(*columns, console=Console(stderr=True), transient=True)
    task = line.add_task("Fitting", total=None)
    token = _show.set(lambda stage: line.update(task, description=stage))
    timer = threading.Timer(_PATIENCE, line.start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if line.live.is_started:
            line.stop()
        _show.reset(token)
