"""What the package raises, and the argument checks that every layer shares."""

import difflib
import math
import numbers
import operator
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence

from bayes_langevin.text import printable


class _Printable(Exception):
    """Its message can be printed on any stream. `args` keeps the message as it was written."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Printable, ValueError):
    """Bad input. The message names the cause and the remedy."""


class FitError(_Printable, RuntimeError):
    """A fit that cannot be trusted. The message names the parameters at fault."""


class LangevinWarning(_Printable, UserWarning):
    """A caveat on a result that is returned all the same."""


def warn(message: str) -> None:
    """Raise a `LangevinWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, LangevinWarning, skip_file_prefixes=(package,), stacklevel=2)


def listing(names: Sequence[str]) -> str:
    """Names with commas between, cut short if there are very many."""
    return ", ".join(names[:40]) + (f" and {len(names) - 40:,} more" if len(names) > 40 else "")


def listed(items: Sequence[str]) -> str:
    """As in a sentence: a, b and c."""
    return " and ".join(filter(None, [listing(items[:-1]), items[-1]]))


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest suggested."""
    choices = list(valid)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(choices)}.")


def check_level(level: object) -> float:
    """A probability strictly between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, got {level!r}. For 95%, give 0.95.")
    return float(level)


def check_number(what: str, value: object) -> float:
    """A finite real number, which may come as an array of no dimensions."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, got {value!r}.")
    return float(value)


def check_table[T](what: str, given: Mapping[str, T] | None) -> dict[str, T]:
    """Values by name, from a dict or a pandas Series."""
    if given is not None and (not hasattr(given, "items") or getattr(given, "ndim", 1) != 1):
        raise InputError(f"{what} must be a dict by name, got {given!r}.")
    return {} if given is None else dict(given.items())


def check_names(what: str, given: object) -> tuple[str, ...]:
    """One word, or a list of different ones."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Collection) or isinstance(names, set | frozenset):
        raise InputError(f'{what} must be a list of names, such as ["x"], got {given!r}.')
    if not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise InputError(f"Name each entry of {what} with one word: got {given!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"Give each entry of {what} once: got {given!r}.")
    return tuple(names)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits. A float such as 1e6 is accepted."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        count = operator.index(math.floor(value))
        if count >= least and (most is None or count <= most):
            return count
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number {span}, got {value!r}.")


def check_step(dt: object) -> float:
    """A finite, positive time step."""
    # NumPy counts a timedelta as a whole number, whatever its unit.
    plain = not isinstance(dt, bool) and getattr(getattr(dt, "dtype", None), "kind", "") != "m"
    if not plain or not isinstance(dt, numbers.Real) or not 0 < float(dt) < float("inf"):
        raise InputError(
            f"dt must be a positive number, got {dt!r}. Give the time between two samples, "
            "in the unit that the parameters should have."
        )
    return float(dt)


def check_seed(seed: int | None) -> int | None:
    """A seed for a random generator, or None for a fresh one."""
    return None if seed is None else check_count("seed", seed, 0, 2**63 - 1)
