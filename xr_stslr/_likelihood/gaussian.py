"""The Gaussian log-likelihood of templates of readings, and its gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance import cholesky
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.gaps import Gaps
from xr_stslr._covariance.points import Places
from xr_stslr._likelihood.vecchia import Template
from xr_stslr._types import Array

# For pairs of places and their lags: the covariance's derivatives, on a new first axis.
Slopes = Callable[[Places, Places, Array], Array]
# The information is taken from this many templates of a slab, and their last readings. It only
# scales steps, and its cost grows with the cube of the readings.
_SAMPLE_TEMPLATES = 2
_SAMPLE_READINGS = 1000


@dataclass(frozen=True, eq=False)
class Separations:
    """The distinct pairs and lags in a covariance matrix, and each entry's `index` among them."""

    first: Places
    second: Places
    lag: Array
    index: Array

    @classmethod
    def of(cls, places: Places, stations: Array, days: Array) -> Separations:
        sites, site_of = np.unique(stations, return_inverse=True)
        times, time_of = np.unique(days, return_inverse=True)
        lags = np.abs(times[:, None] - times)
        rounded = np.rint(lags * (2.0**36 / (lags.max() or 1)))  # to eleven digits
        _, distinct, lag_of = np.unique(rounded, return_index=True, return_inverse=True)
        if len(sites) ** 2 * len(distinct) > len(stations) ** 2:  # hardly any separation recurs
            i, j, index = triangle(len(stations))
            return cls(places[stations[i]], places[stations[j]], np.abs(days[i] - days[j]), index)
        i, j, pair_of = triangle(len(sites))
        index = (pair_of * len(distinct))[site_of][:, site_of]
        index += lag_of.reshape(lags.shape)[time_of][:, time_of]
        return cls(places[sites[i, None]], places[sites[j, None]], lags.ravel()[distinct], index)

    def matrix(self, covariance: Covariance) -> Array:
        pairs = covariance.pairs(self.first, self.second)
        return covariance.at(pairs, self.lag).ravel()[self.index]

    def slopes(self, slopes: Slopes) -> Array:
        """On (parameter, separation)."""
        found = slopes(self.first, self.second, self.lag)
        return found.reshape(len(found), int(np.prod(found.shape[1:])))

    def gradient(self, slopes: Slopes, by_entry: Array) -> Array:
        """The derivatives by the parameters, from those by the matrix's entries."""
        found = self.slopes(slopes)
        return found @ np.bincount(self.index.ravel(), by_entry.ravel(), found.shape[1])


def triangle(size: int) -> tuple[Array, Array, Array]:
    """The distinct pairs of a symmetric matrix, and each entry's place among them."""
    i, j = np.triu_indices(size)
    index = np.empty((size, size), np.intp)
    index[i, j] = index[j, i] = np.arange(len(i))
    return i, j, index


class _JointDensity(Gaps):
    """The joint density of a template's first `size` readings, at each anchor."""

    def __init__(self, template: Template, whitener: Array, size: int) -> None:
        whitener = whitener[:size, :size]
        super().__init__(whitener.T @ whitener, template.gaps[:, :size])
        self.anchors = len(self.gaps)
        self.log_det -= 2 * self.anchors * np.log(np.diagonal(whitener)).sum()


def _densities(
    template: Template, separations: Separations, covariance: Covariance
) -> Iterator[tuple[int, _JointDensity]]:
    """A conditional density is the joint one over that of what is given."""
    whitener = cholesky.invert(
        cholesky.factorise(separations.matrix(covariance), template.stations)
    )
    yield 1, _JointDensity(template, whitener, len(whitener))
    if template.given:
        yield -1, _JointDensity(template, whitener, template.given)


@dataclass(frozen=True, eq=False)
class Products:
    """With R the templates' covariance, V the columns and A the indicators of the stations:
    ln|R|, VᵀR⁻¹V, AᵀR⁻¹V and the sparse AᵀR⁻¹A.
    """

    log_det: float
    columns: Array
    mixed: Array
    stations: scipy.sparse.csr_array

    def __add__(self, other: Products) -> Products:
        return Products(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def from_blocks(blocks: Sequence[tuple[Array, Array]], size: int) -> scipy.sparse.csr_array:
    """The sum of square blocks, each at some of that many stations."""
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for sites, block in blocks:
        entries.append((block.ravel(), np.repeat(sites, len(sites)), np.tile(sites, len(sites))))
    data, i, j = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((data, (i, j)), (size, size))


@dataclass(frozen=True, eq=False)
class Slab:
    """Some templates, and the (station, time) columns that they read. The last is the data."""

    places: Places
    templates: Sequence[Template]
    columns: Sequence[Array]

    def _walk(self) -> Iterator[tuple[Template, Separations, Array, Array, Array]]:
        for template in self.templates:
            separations = Separations.of(self.places, template.stations, template.days)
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
        n = len(self.places)
        k = len(self.columns)
        log_det = 0.0
        columns = np.zeros((k, k))
        mixed = np.zeros((n, k))
        by_sites: dict[bytes, Array] = {}
        for template, separations, sites, indicators, values in self._walk():
            for sign, density in _densities(template, separations, covariance):
                full = density.completed(values)
                loads = density.precision @ indicators[: density.size]
                log_det += sign * density.log_det
                columns += sign * full.reshape(k, -1) @ (full @ density.precision).reshape(k, -1).T
                mixed[sites] += sign * (full.sum(axis=1) @ loads).T
                block = density.anchors * indicators[: density.size].T @ loads
                if density.batches:
                    block -= loads.T @ density.uncertainty() @ loads
                by_sites[sites.tobytes()] = by_sites.get(sites.tobytes(), 0) + sign * block
        blocks = [(np.frombuffer(key, int), block) for key, block in by_sites.items()]
        return Products(log_det, columns, mixed, from_blocks(blocks, n))

    def gradient(
        self, covariance: Covariance, slopes: Slopes, contrast: Array, level: Array
    ) -> Array | float:
        """The gradient, for the residuals `contrast` · columns less each station's `level`."""
        gradient: Array | float = 0.0
        for template, separations, _, _, values in self._walk():
            residuals = (
                np.tensordot(contrast, values, 1) - level[template.stations] * ~template.gaps
            )
            by_entry = np.zeros(separations.index.shape)
            for sign, density in _densities(template, separations, covariance):
                precision = density.precision
                size = density.size
                scores = density.completed(residuals[None])[0] @ precision
                total = scores.T @ scores - density.anchors * precision
                if density.batches:
                    total += precision @ density.uncertainty() @ precision
                by_entry[:size, :size] += sign / 2 * total
            gradient = gradient + separations.gradient(slopes, by_entry)
        return gradient

    def information(self, covariance: Covariance, slopes: Slopes) -> Array | float:
        """Roughly, the Fisher information of one reading: from a few templates, without gaps."""
        total = 0.0
        readings = 0
        for template in sorted(self.templates, key=lambda t: -t.gaps.size)[:_SAMPLE_TEMPLATES]:
            stations = template.stations[-_SAMPLE_READINGS:]
            days = template.days[-_SAMPLE_READINGS:]
            separations = Separations.of(self.places, stations, days)
            whitener = cholesky.invert(cholesky.factorise(separations.matrix(covariance), stations))
            given = max(template.given - len(template.stations) + len(stations), 0)
            white = whitener @ separations.slopes(slopes)[:, separations.index] @ whitener.T
            white[:, :given, :given] = 0
            white = white.reshape(len(white), -1)
            total = total + white @ white.T / 2
            readings = readings + len(stations) - given
        return total / max(readings, 1)


def profile(
    products: Products, design: Array, readings: int, *, fitted: bool = True
) -> tuple[float, Array]:
    """The log-likelihood at the mean's generalised least-squares coefficients, and those.

    The mean's columns are those of the (station, column) `design`, then all but the last of V.
    Unless `fitted`, the coefficients are zero.
    """
    top = design.T @ np.c_[products.stations @ design, products.mixed]
    gram = np.r_[top, np.c_[top[:, design.shape[1] :].T, products.columns]]
    coefficients = np.zeros(len(gram) - 1)
    if fitted:
        coefficients = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    contrast = np.r_[-coefficients, 1]
    total = readings * np.log(2 * np.pi) + products.log_det + contrast @ gram @ contrast
    return -float(total) / 2, coefficients
