"""Refuse work that memory cannot hold, before the system ends the process for it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_langevin.errors import InputError

_SURELY_FREE = 10**7  # bytes, for which it is not worth asking the system
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    """The bytes that the machine, its control groups and `ulimit -v` all leave to this process."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    machine = psutil.virtual_memory().available
    with suppress(OSError, RuntimeError, psutil.Error):  # Windows without performance counters
        machine += psutil.swap_memory().free
    room = [machine]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            room.append(int(path.read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)


def _limit_files() -> Iterator[Path]:
    """Where the process's cgroup and each of its parents may state a limit; see cgroups(7).

    Slurm and systemd set one on a parent. A container sees its own group as the root.
    """
    try:
        lines = _OWN_CGROUPS.read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:  # version 2
                yield _CGROUPS / group / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"
