"""The Gaussian log-likelihood of templates of readings, and its gradient.

With P the inverse covariance of a whole template, q the gaps at one anchor and S = (P_qq)⁻¹, the
readings that are there have the precision P − P_·q S P_q· and the log-determinant
ln|K| + ln|P_qq|. So each anchor costs only a factorisation the size of its gaps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy

from xr_stslr._covariance import cholesky
from xr_stslr._likelihood.vecchia import Template
from xr_stslr._types import Array


class Covariance(Protocol):
    """Functions of the vector between two stations, the lag, and whether they are one station."""

    def values(self, between: Array, lag: Array, same: Array) -> Array: ...

    def slopes(self, between: Array, lag: Array, same: Array) -> Array:
        """The derivatives by each parameter, on a new first axis."""


@dataclass(frozen=True)
class Separations:
    """The distinct separations in a covariance matrix, and each entry's place among them."""

    distinct: tuple[Array, Array, Array]
    index: Array

    @classmethod
    def of(cls, positions: Array, stations: Array, days: Array) -> Separations:
        sites, site_of = np.unique(stations, return_inverse=True)
        times, time_of = np.unique(days, return_inverse=True)
        gaps = np.abs(times[:, None] - times)
        _, first, lag_of = np.unique(
            np.rint(gaps * (2.0**36 / (gaps.max() or 1))), return_index=True, return_inverse=True
        )
        if len(sites) ** 2 * len(first) > len(stations) ** 2:  # hardly any separation recurs
            i, j, index = _triangle(len(stations))
            between = positions[stations[i]] - positions[stations[j]]
            return cls((between, np.abs(days[i] - days[j]), stations[i] == stations[j]), index)
        i, j, pair_of = _triangle(len(sites))
        index = (pair_of * len(first))[site_of][:, site_of]
        index += lag_of.reshape(gaps.shape)[time_of][:, time_of]
        between = positions[sites[i]] - positions[sites[j]]
        return cls((between[:, None], gaps.ravel()[first][None], (i == j)[:, None]), index)

    def matrix(self, covariance: Covariance) -> Array:
        return covariance.values(*self.distinct).ravel()[self.index]

    def slopes(self, covariance: Covariance) -> Array:
        slopes = covariance.slopes(*self.distinct)
        return slopes.reshape(len(slopes), int(np.prod(slopes.shape[1:])))

    def gradient(self, covariance: Covariance, by_entry: Array) -> Array:
        """The derivatives by the parameters, from those by the matrix's entries."""
        slopes = self.slopes(covariance)
        return slopes @ np.bincount(self.index.ravel(), by_entry.ravel(), slopes.shape[1])


def _triangle(size: int) -> tuple[Array, Array, Array]:
    i, j = np.triu_indices(size)
    index = np.empty((size, size), np.intp)
    index[i, j] = index[j, i] = np.arange(len(i))
    return i, j, index


class _Piece:
    """The joint density of a template's first `size` readings, at each anchor."""

    def __init__(self, template: Template, whitener: Array, size: int) -> None:
        whitener = whitener[:size, :size]
        gaps = template.gaps[:, :size]
        self.size = size
        self.anchors = len(gaps)
        self.precision = whitener.T @ whitener
        self.log_det = -2 * self.anchors * np.log(np.diagonal(whitener)).sum()
        # Anchors with about as many gaps go together, padded with a reading that has no effect.
        self.batches = []
        counts = gaps.sum(axis=1)
        padded = np.pad(self.precision, (0, 1)) if counts.any() else self.precision
        for level in np.unique((counts[counts > 0] + 7) // 8):
            rows = np.flatnonzero((counts + 7) // 8 == level)
            packed = np.ascontiguousarray(np.packbits(gaps[rows], axis=1))
            _, first, pattern = np.unique(
                packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            width = counts[rows].max()
            padding = np.arange(width) >= counts[rows[first], None]
            q = np.where(
                padding, size, np.argsort(~gaps[rows[first]], axis=1, kind="stable")[:, :width]
            )
            blocks = padded[q[:, :, None], q[:, None, :]]
            blocks[:, np.arange(width), np.arange(width)] += padding
            pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)
            self.log_det += 2 * np.log(pivots).sum(axis=1)[pattern].sum()
            self.batches.append((rows, q[pattern], np.linalg.inv(blocks)[pattern]))

    def completed(self, values: Array) -> Array:
        """Values on (column, anchor, reading), with each gap at its expectation given the rest."""
        values = np.pad(values[..., : self.size], ((0, 0), (0, 0), (0, 1)))
        pulls = np.pad(values[..., :-1] @ self.precision, ((0, 0), (0, 0), (0, 1)))
        for rows, q, inverse in self.batches:
            values[:, rows[:, None], q] -= np.einsum(
                "aij,caj->cai", inverse, pulls[:, rows[:, None], q]
            )
        return values[..., :-1]

    def uncertainty(self) -> Array:
        """The sum over the anchors of S, put back among all readings."""
        side = self.size + 1
        total = np.zeros(side * side)
        for _, q, inverse in self.batches:
            cells = q[:, :, None] * side + q[:, None, :]
            total += np.bincount(cells.ravel(), inverse.ravel(), side * side)
        return total.reshape(side, side)[:-1, :-1]


def _pieces(
    template: Template, separations: Separations, covariance: Covariance
) -> Iterator[tuple[int, _Piece]]:
    """A conditional density is the joint one over that of what is given."""
    whitener = cholesky.invert(
        cholesky.factorise(separations.matrix(covariance), template.stations)
    )
    yield 1, _Piece(template, whitener, len(whitener))
    if template.given:
        yield -1, _Piece(template, whitener, template.given)


@dataclass(frozen=True)
class Products:
    """With R the templates' covariance, V the columns and A the indicators of the stations:
    ln|R|, VᵀR⁻¹V, AᵀR⁻¹V and the sparse AᵀR⁻¹A.
    """

    log_det: float
    columns: Array
    mixed: Array
    stations: Any

    def __add__(self, other: Products) -> Products:
        return Products(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Slab:
    """Some templates, and the (station, time) columns that they read. The last is the data."""

    positions: Array
    templates: Sequence[Template]
    columns: Sequence[Array]

    def _walk(self) -> Iterator[tuple[Template, Separations, Array, Array, Array]]:
        for template in self.templates:
            separations = Separations.of(self.positions, template.stations, template.days)
            sites, site_of = np.unique(template.stations, return_inverse=True)
            indicators = (site_of[:, None] == np.arange(len(sites))).astype(float)
            yield (
                template,
                separations,
                sites,
                indicators,
                np.stack([template.take(c) for c in self.columns]),
            )

    def products(self, covariance: Covariance) -> Products:
        n = len(self.positions)
        k = len(self.columns)
        log_det = 0.0
        columns = np.zeros((k, k))
        mixed = np.zeros((n, k))
        by_sites: dict[bytes, Array] = {}
        for template, separations, sites, indicators, values in self._walk():
            for sign, piece in _pieces(template, separations, covariance):
                full = piece.completed(values)
                loads = piece.precision @ indicators[: piece.size]
                log_det += sign * piece.log_det
                columns += sign * full.reshape(k, -1) @ (full @ piece.precision).reshape(k, -1).T
                mixed[sites] += sign * (full.sum(axis=1) @ loads).T
                block = piece.anchors * indicators[: piece.size].T @ loads
                if piece.batches:
                    block -= loads.T @ piece.uncertainty() @ loads
                by_sites[sites.tobytes()] = by_sites.get(sites.tobytes(), 0) + sign * block
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for key, block in by_sites.items():
            sites = np.frombuffer(key, int)
            entries.append(
                (block.ravel(), np.repeat(sites, len(sites)), np.tile(sites, len(sites)))
            )
        data, i, j = map(np.concatenate, zip(*entries, strict=True))
        return Products(log_det, columns, mixed, scipy.sparse.csr_array((data, (i, j)), (n, n)))

    def gradient(self, covariance: Covariance, contrast: Array, level: Array) -> Array | float:
        """The gradient, for the residuals `contrast` · columns less each station's `level`."""
        gradient: Array | float = 0.0
        for template, separations, _, _, values in self._walk():
            residuals = (
                np.tensordot(contrast, values, 1) - level[template.stations] * ~template.gaps
            )
            by_entry = np.zeros(separations.index.shape)
            for sign, piece in _pieces(template, separations, covariance):
                precision = piece.precision
                size = piece.size
                scores = piece.completed(residuals[None])[0] @ precision
                total = scores.T @ scores - piece.anchors * precision
                if piece.batches:
                    total += precision @ piece.uncertainty() @ precision
                by_entry[:size, :size] += sign / 2 * total
            gradient = gradient + separations.gradient(covariance, by_entry)
        return gradient

    def information(self, covariance: Covariance) -> Array | float:
        """Roughly, the Fisher information of one reading: from a few templates, without gaps."""
        total = 0.0
        readings = 0
        for template in sorted(self.templates, key=lambda t: -t.gaps.size)[:2]:
            stations = template.stations[-1000:]
            days = template.days[-1000:]
            separations = Separations.of(self.positions, stations, days)
            whitener = cholesky.invert(cholesky.factorise(separations.matrix(covariance), stations))
            given = max(template.given - len(template.stations) + len(stations), 0)
            white = whitener @ separations.slopes(covariance)[:, separations.index] @ whitener.T
            white[:, :given, :given] = 0
            white = white.reshape(len(white), -1)
            total = total + white @ white.T / 2
            readings = readings + len(stations) - given
        return total / max(readings, 1)


def profile(products: Products, design: Array, readings: int) -> tuple[float, Array]:
    """The log-likelihood at the mean's generalised least-squares coefficients, and those.

    The mean's columns are those of the (station, column) `design`, then all but the last of V.
    """
    top = design.T @ np.c_[products.stations @ design, products.mixed]
    gram = np.r_[top, np.c_[top[:, design.shape[1] :].T, products.columns]]
    coefficients = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    contrast = np.r_[-coefficients, 1]
    total = readings * np.log(2 * np.pi) + products.log_det + contrast @ gram @ contrast
    return -float(total) / 2, coefficients
