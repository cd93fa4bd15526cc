"""Task graphs over slabs of time: the one engine for NumPy and dask input."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from xr_stslr._numerics import Array

# A slab holds every station and about this many values, which bounds the memory of a task.
SLAB_VALUES = 4_000_000
MIN_SLAB_TIMES = 366
_QUIET_SECONDS = 2.0


def even_edges(length: int, most: int) -> Array:
    """Edges that cut `length` items into even runs of at most `most`."""
    parts = max(1, -(-length // max(most, 1)))
    return np.arange(parts + 1) * length // parts


def spans(edges: Sequence[int] | Array) -> list[tuple[int, int]]:
    return [(int(edges[i]), int(edges[i + 1])) for i in range(len(edges) - 1)]


class Slabs:
    """A (station, time, …) array cut along time, to be handed to tasks."""

    def __init__(self, values: Any, edges: Array | None = None) -> None:
        if edges is None:
            most = max(SLAB_VALUES // values.shape[0], MIN_SLAB_TIMES)
            edges = even_edges(values.shape[1], most)
        self.edges, self.spans, self._values = edges, spans(edges), values
        if not isinstance(values, np.ndarray):
            chunks = (-1, tuple(np.diff(edges).tolist()), *[-1] * (values.ndim - 2))
            self._blocks = values.rechunk(chunks).to_delayed().ravel()

    def window(self, start: int, stop: int) -> Any:
        """All stations at the times from `start` to `stop`, as an argument for `task`."""
        if isinstance(self._values, np.ndarray):
            return shared(self._values[:, start:stop])
        cuts = [
            (block, max(start - low, 0), min(stop, high) - low, high - low)
            for block, (low, high) in zip(self._blocks, self.spans, strict=True)
            if low < stop and high > start
        ]
        # A margin is cut out by a task of its own, so that its slab need not stay or travel.
        parts = [b if hi - lo == size else task(_cut, b, lo, hi) for b, lo, hi, size in cuts]
        return parts[0] if len(parts) == 1 else task(_join, *parts)


def _cut(block: Array, start: int, stop: int) -> Array:
    return block[:, start:stop].copy()


def _join(*parts: Array) -> Array:
    return np.concatenate(parts, axis=1)


class _BlasLimit:
    """Holds BLAS to one thread while any of our tasks runs, since dask fills the cores already.

    The limit is the whole process's, so it is counted: the last task to end lifts it.
    """

    lock = threading.Lock()
    users = 0
    limiter: Any = None

    @staticmethod
    @functools.cache
    def controller() -> Any:
        import scipy.linalg  # noqa: F401  (brings a BLAS of its own, which must be seen too)
        import threadpoolctl

        return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.limiter = _BlasLimit.controller().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limiter.restore_original_limits()


def _run(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return function(*args)


def shared(value: Any) -> Any:
    """A value that tasks take as it is: dask neither searches, hashes nor copies it."""
    from dask.delayed import Delayed

    if isinstance(value, Delayed):
        return value
    # Boxed, because dask would take a tuple for a task and look into lists and dataclasses.
    return _node(functools.partial(_identity, value), "value")


def _identity(value: Any) -> Any:
    return value


def task(function: Callable[..., Any], *args: Any, alone: bool = False) -> Any:
    """`function(*args)` as a node of a graph. One that runs `alone` may use every core."""
    args = tuple(a if a is None or isinstance(a, int | float | str) else shared(a) for a in args)
    run = function if alone else functools.partial(_run, function)
    return _node(run, getattr(function, "__name__", "task").strip("_"), *args)


def _node(function: Callable[..., Any], name: str, *args: Any) -> Any:
    import dask

    key = f"stslr_{name}-{uuid.uuid4().hex}"
    return dask.delayed(function, name=name, traverse=False)(*args, dask_key_name=key)


def reduce(combine: Callable[..., Any], parts: list[Any]) -> Any:
    """A tree of `combine(*few)` over neighbouring parts."""
    while len(parts) > 1:
        parts = [task(combine, *parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return parts[0]


def add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def as_array(node: Any, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """A node whose result has a known shape, as a dask array."""
    import dask.array

    return dask.array.from_delayed(
        node, shape, dtype=dtype, meta=np.empty((0,) * len(shape), dtype)
    )


def finish(node: Any, shape: tuple[int, ...], *, lazy: bool, label: str) -> Any:
    """The node's array: lazy for lazy input, and else computed."""
    return as_array(node, shape) if lazy else compute(node, lazy=False, label=label)[0]


def assemble(
    nodes: list[Any], shapes: Sequence[tuple[int, ...]], down: int, *, lazy: bool, label: str
) -> Any:
    """One array from blocks that go `down` the first axis and then along the second."""
    if lazy:
        blocks = [as_array(node, shape) for node, shape in zip(nodes, shapes, strict=True)]
    else:
        blocks = list(compute(*nodes, lazy=False, label=label))
    strips = [np.concatenate(blocks[k : k + down]) for k in range(0, len(blocks), down)]
    return np.concatenate(strips, axis=1)


def elementwise(function: Callable[..., Any], outputs: int, *arrays: Any) -> tuple[Any, ...]:
    """The `outputs` float arrays of a function of NumPy arrays; lazy if any input is."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return function(*arrays)
    import dask.array

    signature = f"{','.join(['()'] * len(arrays))}->{','.join(['()'] * outputs)}"
    return dask.array.apply_gufunc(
        function, signature, *arrays, output_dtypes=[float] * outputs, allow_rechunk=True
    )


def compute(*nodes: Any, lazy: bool, label: str | None) -> tuple[Any, ...]:
    """Run graphs, with a progress bar if they take long and there is a `label`.

    Graphs over dask input go to the user's scheduler. Those over NumPy input run on local threads.
    """
    import dask
    from dask.callbacks import Callback

    if lazy and (client := _client()) is not None:
        return _compute_on(client, nodes, label)
    options = {} if lazy else {"scheduler": "threads"}
    if label is None:
        return dask.compute(*nodes, **options)
    with progress_bar(label, "tasks") as bar:

        def start(graph: Any, state: dict[str, Any]) -> None:
            bar.total = len(state["ready"]) + len(state["waiting"])

        with Callback(start_state=start, posttask=lambda *_: bar.update()):
            return dask.compute(*nodes, **options)


def progress_bar(label: str, unit: str) -> Any:
    """A bar that appears only once the work has proved long."""
    from tqdm import tqdm

    return tqdm(desc=label, delay=_QUIET_SECONDS, leave=False, unit=f" {unit}")


def _client() -> Any:
    """The dask.distributed client, if that is the scheduler in force."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _compute_on(client: Any, nodes: tuple[Any, ...], label: str | None) -> tuple[Any, ...]:
    import distributed

    futures = client.compute(list(nodes))
    try:
        try:
            distributed.wait(futures, timeout=_QUIET_SECONDS if label else None)
        except TimeoutError:
            distributed.progress(futures, notebook=False)
        return tuple(client.gather(futures))
    except KeyboardInterrupt:
        client.cancel(futures)
        raise
