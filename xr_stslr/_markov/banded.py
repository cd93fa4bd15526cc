"""The Cholesky factor of a precision that ties each gap only to those a few steps from it.

The gaps, in order of time, are cut into blocks that each reach no further back than the one before.
The band is then as wide as each stretch of the record needs, and all work is in matrix products.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from xr_stslr._types import Array

# With fewer gaps in a block, calling LAPACK would take longer than its work.
_LEAST_BLOCK = 32


def block_edges(times: Array, memory: int) -> list[int]:
    """For gaps at these sorted `times`, of which two are tied if `memory` steps apart or less.

    No block splits the gaps of one time.
    """
    edges = [0]
    reached = -1
    while edges[-1] < len(times):
        last = max(reached, times[min(edges[-1] + _LEAST_BLOCK, len(times)) - 1])
        edges.append(int(times.searchsorted(last, "right")))
        reached = times[edges[-1] - 1] + memory
    return edges


class BandedFactor:
    """L, where LLᵀ is the precision.

    `entries(rows, columns)` gives a block of the precision, of which only the part on and below
    the diagonal is read.
    """

    def __init__(self, edges: list[int], entries: Callable[[slice, slice], Array]) -> None:
        self.blocks = [slice(*span) for span in itertools.pairwise(edges)]
        # The inverses of L's blocks on the diagonal, and its blocks to the left of those.
        self._whiteners: list[Array] = []
        self._links: list[Array] = []
        pivots = [np.ones(0)]
        whitener = np.zeros((0, 0))
        for rows in self.blocks:
            width = len(whitener)
            block = entries(rows, slice(rows.start - width, rows.stop))
            link = block[:, :width] @ whitener.T
            # LAPACK takes the transpose without a copy.
            remaining = (block[:, width:] - link @ link.T).T
            upper, failed = scipy.linalg.lapack.dpotrf(remaining, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("The precision of the gaps is not positive.")
            pivots.append(upper.diagonal().copy())
            whitener = scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T
            self._whiteners.append(whitener)
            self._links.append(link)
        self.log_det = 2 * float(np.log(np.concatenate(pivots)).sum())

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times columns on (gap, column)."""
        white = np.empty(columns.shape)
        earlier = white[:0]
        for rows, whitener, link in zip(self.blocks, self._whiteners, self._links, strict=True):
            earlier = np.matmul(whitener, columns[rows] - link @ earlier, out=white[rows])
        return white

    def colour(self, white: Array) -> Array:
        """L⁻ᵀ times columns. Independent normal ones come out with the gaps' covariance."""
        result = np.empty(white.shape)
        pull: Array | float = 0.0
        for k in reversed(range(len(self.blocks))):
            rows = self.blocks[k]
            later = np.matmul(self._whiteners[k].T, white[rows] - pull, out=result[rows])
            pull = self._links[k].T @ later
        return result

    def solve(self, columns: Array) -> Array:
        return self.colour(self.whiten(columns))

    def covariances(self) -> Iterator[tuple[slice, Array]]:
        """The inverse within the band (Takahashi, Fagan and Chin, 1973), from the last block on.

        Each block comes with its columns, whose rows are its own and then those of the next.
        """
        later = np.zeros((0, 0))
        link = None
        for k in reversed(range(len(self.blocks))):
            whitener = self._whiteners[k]
            size = len(whitener)
            columns = np.empty((size + len(later), size))
            own = np.matmul(whitener.T, whitener, out=columns[:size])
            if link is not None:
                weights = link @ whitener
                own -= weights.T @ np.matmul(later, -weights, out=columns[size:])
            yield self.blocks[k], columns
            later = own
            link = self._links[k]

    def variances(self) -> Array:
        parts = [columns.diagonal().copy() for _, columns in self.covariances()]
        return np.concatenate([np.zeros(0), *reversed(parts)])
