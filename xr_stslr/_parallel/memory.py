"""The limit on the memory that a call may ask for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# The rest is left for the input, the result's copies and other programs.
_SHARE_OF_MEMORY = 0.5
# Anything smaller is let through, which spares small calls the look-up.
_TRIFLE = 2e7
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _container_limits() -> Iterator[int]:
    """Those of this process's control group and of the groups above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            path = PurePosixPath(group.lstrip("/"))
            for folder in (path, *path.parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    yield int((_GROUPS / root / folder / name).read_text())


def memory_limit() -> float:
    """The bytes that one piece of work may take, in this process."""
    import psutil

    limit = _SHARE_OF_MEMORY * min([psutil.virtual_memory().total, *_container_limits()])
    try:
        import resource
    except ImportError:  # on Windows
        return limit
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (cap := resource.getrlimit(kind)[0]) > 0:
            # These count what is only reserved, of which libraries and threads hold a lot.
            used = getattr(psutil.Process().memory_info(), field, 0)
            limit = min(limit, _SHARE_OF_MEMORY * cap, max(cap - used, _TRIFLE))
    return limit


def fits_in_memory(size: float) -> bool:
    return size <= _TRIFLE or size <= memory_limit()


def in_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.3g} MB"


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs too many bytes."""
    if not fits_in_memory(size):
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and the limit for this process "
            f"is {in_bytes(memory_limit())}. {remedy}"
        )
