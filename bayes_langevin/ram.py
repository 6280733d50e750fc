"""Refuse work that memory cannot hold, before the system ends the process for it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_langevin.errors import InputError

_SURELY_FREE = 10**7  # bytes, for which it is not worth asking the system
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def within_memory(needed: int, what: str, remedy: str) -> Iterator[None]:
    """Refuse at once if `needed` bytes are not free, and later if the work runs out anyway."""
    if needed > _SURELY_FREE and needed > (free := free_memory()):
        raise InputError(
            f"{what} would take {min(needed, 10**300) / 1e9:.3g} GB of memory, and "
            f"{free / 1e9:.3g} GB are free. {remedy}"
        )
    try:
        yield
    except MemoryError:
        raise InputError(f"{what} would take more memory than is free. {remedy}") from None


def free_memory() -> int:
    """The bytes that the machine, a container and `ulimit -v` all leave to this process."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)
