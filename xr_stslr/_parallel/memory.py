"""The limit on the memory that a call may ask for."""

from __future__ import annotations

# The rest is left for the input, the result's copies and other programs.
_SHARE_OF_MEMORY = 0.5


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs too many bytes."""
    import psutil

    limit = _SHARE_OF_MEMORY * psutil.virtual_memory().total
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and the limit on this machine "
            f"is {limit / 1e9:,.1f} GB. {remedy}"
        )
