"""Many vectors of one covariance, each with gaps of its own.

With P the inverse covariance of a whole vector, q its gaps and S = (P_qq)⁻¹, the readings that are
there have the precision P − P_·q S P_q· and the log-determinant ln|K| + ln|P_qq|. So each vector
costs only a factorisation the size of its gaps.
"""

from __future__ import annotations

import numpy as np

from xr_stslr._types import Array

# Vectors whose counts of gaps differ by less than this are solved together.
_GAPS_PER_BATCH = 8
# Rows of the precision are gathered for this many values at once, which takes 16 MB.
_VALUES_AT_ONCE = 2_000_000


class Gaps:
    """`gaps` is on (vector, reading). `log_det` is the sum of ln|P_qq| over the vectors."""

    def __init__(self, precision: Array, gaps: Array) -> None:
        self.precision = precision
        self.gaps = gaps
        self.size = len(precision)
        self.log_det = 0.0
        # Vectors with about as many gaps go together, padded with a reading that has no effect.
        self.batches = []
        counts = gaps.sum(axis=1)
        padded = np.pad(precision, (0, 1)) if counts.any() else precision
        levels = -(-counts // _GAPS_PER_BATCH)
        for level in np.unique(levels[counts > 0]):
            rows = np.flatnonzero(levels == level)
            packed = np.ascontiguousarray(np.packbits(gaps[rows], axis=1))
            _, first, pattern = np.unique(
                packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            width = counts[rows].max()
            padding = np.arange(width) >= counts[rows[first], None]
            leading = np.argsort(~gaps[rows[first]], axis=1, kind="stable")[:, :width]
            q = np.where(padding, self.size, leading)
            blocks = padded[q[:, :, None], q[:, None, :]]
            blocks[:, np.arange(width), np.arange(width)] += padding
            pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)
            self.log_det += 2 * np.log(pivots).sum(axis=1)[pattern].sum()
            self.batches.append((rows, q[pattern], np.linalg.inv(blocks)[pattern]))

    def completed(self, values: Array) -> Array:
        """Values on (column, vector, reading), with each gap at its expectation given the rest.

        What the gaps held does not count, but must be finite.
        """
        values = np.pad(values[..., : self.size], ((0, 0), (0, 0), (0, 1)))
        pulls = np.pad(values[..., :-1] @ self.precision, ((0, 0), (0, 0), (0, 1)))
        for rows, q, inverse in self.batches:
            values[:, rows[:, None], q] -= np.einsum(
                "aij,caj->cai", inverse, pulls[:, rows[:, None], q]
            )
        return values[..., :-1]

    def uncertainty(self, weights: Array | None = None) -> Array:
        """The sum over the vectors of S, put back among all readings, with any `weights`."""
        side = self.size + 1
        total = np.zeros(side * side)
        for rows, q, inverse in self.batches:
            cells = q[:, :, None] * side + q[:, None, :]
            weighted = inverse if weights is None else inverse * weights[rows, None, None]
            total += np.bincount(cells.ravel(), weighted.ravel(), side * side)
        return total.reshape(side, side)[:-1, :-1]

    def left_out(self, values: Array) -> tuple[Array, Array]:
        """On (vector, reading): each reading less its expectation given the rest of its vector,
        and the variance of that. Gaps get NaN.
        """
        diagonal = np.tile(np.diagonal(self.precision), (len(values), 1))
        padded = np.pad(self.precision, ((0, 1), (0, 0)))
        for rows, q, inverse in self.batches:
            step = max(_VALUES_AT_ONCE // (q.shape[1] * self.size), 1)
            for start in range(0, len(rows), step):
                some = slice(start, start + step)
                links = padded[q[some]]
                diagonal[rows[some]] -= np.einsum("aqr,aqr->ar", inverse[some] @ links, links)
        variances = 1 / np.where(self.gaps, np.nan, diagonal)
        completed = self.completed(np.where(self.gaps, 0.0, values)[None])[0]
        return completed @ self.precision * variances, variances
