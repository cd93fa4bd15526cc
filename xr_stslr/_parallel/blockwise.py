"""Functions of NumPy arrays, applied block by block where their arguments are lazy."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from xr_stslr._parallel.graph import Values, compute, even_spans, new_key, task
from xr_stslr._types import Array

# 256 kB of results: with the arrays that they are made from, they stay in a core's cache.
_VALUES_PER_PIECE = 32_768
# 32 MB of results: a worker can hold several, and each is worth a task's overhead.
_VALUES_PER_CHUNK = 4_000_000


def elementwise(
    function: Callable[..., tuple[Values, ...]], outputs: int, *arrays: Values
) -> tuple[Values, ...]:
    """The `outputs` float arrays of a function of NumPy arrays; lazy if any input is."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return function(*arrays)
    import dask.array

    signature = f"{','.join(['()'] * len(arrays))}->{','.join(['()'] * outputs)}"
    if outputs == 1:
        return (
            dask.array.apply_gufunc(
                lambda *a: function(*a)[0],
                signature,
                *arrays,
                output_dtypes=float,
                allow_rechunk=True,
            ),
        )
    return dask.array.apply_gufunc(
        function, signature, *arrays, output_dtypes=[float] * outputs, allow_rechunk=True
    )


def stacked(function: Callable[..., Values], parameters: Array, *arrays: Values) -> Values:
    """An elementwise function of (place, time) arrays for each parameter, on a new first axis.

    The function takes a column of parameters and flat pieces of the arrays. Lazy if any array is.
    """
    if all(isinstance(array, np.ndarray) for array in arrays):
        return _in_pieces(function, parameters, *arrays, threads=True)
    import dask.array

    largest = max(np.prod(a.chunksize) for a in arrays if isinstance(a, dask.array.Array))
    together = max(_VALUES_PER_CHUNK // max(int(largest), 1), 1)
    indexed = itertools.chain.from_iterable((array, "pt") for array in arrays)
    return dask.array.blockwise(
        functools.partial(_in_pieces, function),
        "kpt",
        dask.array.from_array(parameters, chunks=together),
        "k",
        *indexed,
        name=new_key("stacked"),
        meta=np.empty((0, 0, 0)),
    )


def _in_pieces(
    function: Callable[..., Values], parameters: Array, *arrays: Values, threads: bool = False
) -> Array:
    flat = [array.reshape(-1) for array in arrays]
    size = len(flat[0])
    result = np.empty((len(parameters), size))

    def fill(first: int, last: int) -> None:
        for start, stop in even_spans(last - first, _VALUES_PER_PIECE // len(parameters)):
            piece = slice(first + start, first + stop)
            result[:, piece] = function(parameters[:, None], *(array[piece] for array in flat))

    parts = even_spans(size, _VALUES_PER_CHUNK // len(parameters))
    if threads and len(parts) > 1:
        compute(*(task(fill, *part) for part in parts), lazy=False, label=None)
    else:
        fill(0, size)
    return result.reshape(len(parameters), *arrays[0].shape)


def take_rows(values: Values, rows: Array, like: Values) -> Values:
    """`values[rows]`, with NaN for the row −1. Lazy values come in the chunks of `like`."""
    if isinstance(values, np.ndarray):
        return _take_rows(rows, values)
    import dask.array

    of_rows, of_times = dask.array.asarray(like).chunks
    return dask.array.blockwise(
        _take_rows,
        "pt",
        dask.array.from_array(rows, chunks=(of_rows,)),
        "p",
        values.rechunk((-1, of_times)),
        "st",
        concatenate=True,
        name=new_key("take_rows"),
        meta=np.empty((0, 0), values.dtype),
    )


def _take_rows(rows: Array, values: Array) -> Array:
    taken = values[rows]
    taken[rows < 0] = np.nan
    return taken


def of_whole(function: Callable[[Array], Array], length: int, values: Values) -> Values:
    """The `length` numbers that a function gives for all of a (place, time) array at once."""
    if isinstance(values, np.ndarray):
        return function(values)
    import dask.array

    options: dict[str, Any] = {"new_axes": {"k": length}, "concatenate": True, "meta": np.empty(0)}
    return dask.array.blockwise(function, "k", values.rechunk(-1), "pt", **options)


def summed(
    function: Callable[..., Array], shape: tuple[int, int], common: Values, *arrays: Values
) -> Values:
    """The sum over blocks of (place, time) arrays of `function(common, *blocks)`, of that shape."""
    if all(isinstance(array, np.ndarray) for array in (common, *arrays)):
        return function(common, *arrays)
    import dask.array

    indexed = itertools.chain.from_iterable((array, "pt") for array in arrays)
    parts = dask.array.blockwise(
        lambda *blocks: function(*blocks)[None, None],
        "ptij",
        common,
        "k",
        *indexed,
        new_axes=dict(zip("ij", shape, strict=True)),
        adjust_chunks={"p": 1, "t": 1},
        concatenate=True,
        name=new_key("summed"),
        meta=np.empty((0, 0, 0, 0)),
    )
    return parts.sum(axis=(0, 1))
