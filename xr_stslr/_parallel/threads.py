"""Hold BLAS to one thread while tasks run, since dask fills the cores already.

BLAS threads on top of dask's make small factorisations several times slower.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import threadpoolctl


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (brings a BLAS of its own, which must be seen too)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit for as long as any task wants it.

    OpenBLAS has one limit for the whole process, and threadpoolctl lets only the thread that set
    it lift it again. Tasks overlap and end in any order, so none of them can be that thread.
    """

    lock = threading.Lock()
    current: _Keeper | None = None

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.libraries = _libraries()
        self.users = 0
        self.holding = threading.Event()
        self.released = threading.Event()
        self.start()
        self.holding.wait()

    def run(self) -> None:
        try:
            with self.libraries.limit(limits=1):
                self.holding.set()
                self.released.wait()
        finally:
            self.holding.set()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Keeper.lock:
        keeper = _Keeper.current = _Keeper.current or _Keeper()
        keeper.users += 1
    try:
        with keeper.libraries.limit(limits=1):  # MKL and OpenMP keep a limit for each thread
            yield
    finally:
        with _Keeper.lock:
            keeper.users -= 1
            if keeper.users == 0:
                _Keeper.current = None
                keeper.released.set()
                keeper.join()


def _forget_threads() -> None:
    """A forked child has none of its parent's threads, and would wait for them for ever."""
    _Keeper.lock = threading.Lock()
    _Keeper.current = None
    if (threaded := sys.modules.get("dask.threaded")) is not None:
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
