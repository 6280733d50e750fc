"""The one way in which the package compiles a loop with Numba."""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import cast

import numba
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from bayes_langevin([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def loop[F: Callable[..., object]](function: F) -> F:
    """Compile on the first call, and keep the result on disk if any folder is writable.

    The loop releases the GIL, and gives inf or NaN where Python would raise.
    """
    return cast(F, _cached(numba.njit, function, nogil=True))


def summing[F: Callable[..., object]](function: F) -> F:
    """As `loop`, but sums may be taken in any order, so that they can be vectorised."""
    return cast(F, _cached(numba.njit, function, nogil=True, fastmath={"reassoc", "contract"}))


def inlined[F: Callable[..., object]](function: F) -> F:
    """A part of a loop, which is copied into it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def borrowing[F: Callable[..., object]](function: F) -> F:
    """As `inlined`, for a part that takes arrays and makes none.

    Numba would count references to them even there, which slows a tight loop by half.
    """
    return cast(F, numba.njit(forceinline=True, _nrt=False, error_model="numpy")(function))


def c_function(signature: Signature) -> Callable[[Callable[..., int]], CFunc]:
    """As `loop`, for a function that C code calls. It is compiled or loaded at once."""
    return partial(_cached, partial(numba.cfunc, signature))


def _cached(
    compiler: Callable[..., Callable[..., object]],
    function: Callable[..., object],
    **options: object,
) -> object:
    # Numba notices a change in the function's own file, but not in the functions and constants
    # that it takes from others. It names the cache after the function, so the name carries those.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder is writable
        return compiler(error_model="numpy", **options)(function)


@cache
def _fingerprint(file: Path) -> str:
    """Of the file and of all that it imports from the package, directly or not."""
    sources: dict[Path, bytes] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for module, names in _IMPORT.findall(sources[path]):
            place = _PACKAGE.joinpath(*module.decode().split("."))
            waiting += [place.with_suffix(".py"), place / "__init__.py"] if module else []
            waiting += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(b"".join(sources.values())).hexdigest()[:8]
