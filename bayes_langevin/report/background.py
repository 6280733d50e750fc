"""Work on another core. Matplotlib holds the GIL, so that takes a process.

Only a fork starts in time to be of use, and only on Linux is it safe with the system's libraries.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def in_background[T](work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Yields a function that waits for the result of `work`, which must have no other effect.

    If no other process gives it, that function does the work, and so raises any error of it.
    """
    reading, writing = os.pipe()
    child = None
    if sys.platform == "linux":
        with suppress(OSError):  # such as too little memory
            child = os.fork()
    if child == 0:
        try:
            os.close(reading)  # so that the write fails if the parent has gone
            with open(writing, "wb") as to_parent:
                pickle.dump(work(), to_parent)
        finally:
            os._exit(0)
    os.close(writing)

    def result() -> T:
        with suppress(EOFError, pickle.UnpicklingError):
            return pickle.load(pipe)
        return work()

    try:
        with open(reading, "rb") as pipe:
            yield result
    finally:
        if child:
            with suppress(OSError):  # if SIGCHLD is ignored, it may be gone
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
