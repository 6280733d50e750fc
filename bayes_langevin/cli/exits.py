"""How a command ends: its warnings, one message for a failure, and the exit code."""

import _thread
import errno
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import typer

from bayes_langevin.errors import FitError, InputError, LangevinWarning

UNTRUSTED, BAD_INPUT, INTERRUPTED = 1, 2, 128 + signal.SIGINT

_NO_MEMORY = (
    "There is not enough memory for this. Ask for less (--n, --draws, --chains, --bins), or use "
    "a part of the data (--time-range, --thin)."
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, and ulimit -f


@contextmanager
def reporting(show: bool = True) -> Iterator[Callable[[], tuple[str, ...]]]:
    """Turn errors into exit codes, and print warnings at the end. Yields those raised so far."""
    failure: Exception | None = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LangevinWarning)

        def raised() -> tuple[str, ...]:
            ours = (w.message for w in caught if isinstance(w.message, LangevinWarning))
            return tuple(dict.fromkeys(warning.args[0] for warning in ours))

        try:
            with _interruptible():
                yield raised
                sys.stdout.flush()
        except (InputError, FitError) as error:
            failure = error
        except MemoryError:
            failure = InputError(_NO_MEMORY)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            _discard_output()
            failure = InputError(
                f"Cannot write {error.filename or 'the output'}: {error.strerror}. Free some "
                "space, or write elsewhere."
            )
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            raise typer.Exit(INTERRUPTED) from None

    from bayes_langevin.report.terminal import say

    for warning in raised() if show or failure else ():
        say(f"Warning: {warning}", "yellow", stderr=True)
    if failure is not None:
        say(f"Error: {failure}", "red", stderr=True)
        raise typer.Exit(BAD_INPUT if isinstance(failure, InputError) else UNTRUSTED)


def _discard_output() -> None:
    """Python would try the buffer of standard output again as it exits, and fail with code 120."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C comes out as a KeyboardInterrupt, wherever it strikes.

    A compiled library may turn it into an error of its own. In a finaliser or a callback, Python
    would print it and go on.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread receives signals
        return
    pressed = threading.Event()

    def note(*_: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    def press_again(lost: "sys.UnraisableHookArgs") -> None:
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, _thread.interrupt_main).start()  # once this hook has returned
        else:
            former_hook(lost)

    former_handler, former_hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if former_handler is signal.default_int_handler:  # a job in the background ignores Ctrl-C
        signal.signal(signal.SIGINT, note)
    sys.unraisablehook = press_again
    try:
        yield
    except Exception:
        if pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, former_handler)
        sys.unraisablehook = former_hook
