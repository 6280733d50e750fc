"""Long work: a line that says what it is doing, and a budget that ends it.

Work is counted and not timed, so that a result does not depend on the machine or its load.
"""

import importlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass

from bayes_langevin.errors import FitError

BILLION = 10**9
"""Operations, of which one core does about so many in a second."""

_PATIENCE = 2.0  # seconds, within which a fit shows nothing

type Show = Callable[[str], None]

_show: ContextVar[Show | None] = ContextVar("show", default=None)
_budgets: ContextVar[tuple["Budget", ...]] = ContextVar("budgets", default=())


@dataclass
class Budget:
    """The operations that are `left`. If it `is_strict`, the work ends with `OverBudget` when they
    run out. Otherwise that work must look for itself, and stop at a good moment."""

    left: float
    is_strict: bool


class OverBudget(FitError):
    """Work that was given up."""


class _Spent(Exception):
    """It passes every handler of a failed fit, on its way to the `budget` that has run out."""


@contextmanager
def budget(operations: float, *, is_strict: bool = True) -> Iterator[Budget]:
    """Counts the work within it, which may have budgets of its own."""
    own = Budget(operations, is_strict)
    token = _budgets.set((*_budgets.get(), own))
    try:
        yield own
    except _Spent as spent:
        if spent.args[0] is not own:
            raise
        raise OverBudget("It exceeds its budget of work.") from None
    finally:
        _budgets.reset(token)


def spend(operations: float) -> None:
    """The inner loops of the likelihoods report their work here."""
    for each in (budgets := _budgets.get()):
        each.left -= operations
    for each in budgets:
        if each.is_strict and each.left < 0:
            raise _Spent(each)


def work_left() -> float:
    return min((each.left for each in _budgets.get()), default=float("inf"))


def announce(stage: str) -> None:
    if (show := _show.get()) is not None:
        show(stage)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within it, the last stage that was announced is shown with the time so far."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    display: AbstractContextManager[Show | None] = nullcontext()
    if hasattr(shell, "kernel"):
        display = _in_a_notebook()
    elif sys.stderr and sys.stderr.isatty():
        display = _on_the_terminal()
    with display as show:
        token = _show.set(show)
        try:
            yield
        finally:
            _show.reset(token)


@contextmanager
def _on_the_terminal() -> Iterator[Show]:
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn("line"), "{task.description}", progress.TimeElapsedColumn()
    line = progress.Progress(*columns, console=Console(stderr=True), transient=True)
    task = line.add_task("Fitting", total=None)
    timer = threading.Timer(_PATIENCE, line.start)
    timer.start()
    try:
        yield lambda stage: line.update(task, description=stage)
    finally:
        timer.cancel()
        timer.join()
        if line.live.is_started:
            line.stop()


@contextmanager
def _in_a_notebook() -> Iterator[Show]:
    """An output that is rewritten at each stage, since Rich's live display needs ipywidgets."""
    display, began, output = importlib.import_module("IPython.display").display, time.time(), None

    def show(stage: str) -> None:
        nonlocal output
        if (seconds := time.time() - began) >= _PATIENCE:
            text = {"text/plain": f"{stage} ({seconds:.0f} s)"}
            if output is None:
                output = display(text, raw=True, display_id=True)
            else:
                output.update(text, raw=True)

    try:
        yield show
    finally:
        if output is not None:
            output.update({"text/plain": ""}, raw=True)
