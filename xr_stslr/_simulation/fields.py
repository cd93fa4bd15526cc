"""Gaussian random fields on places × times: sums of waves, exact draws, and nuggets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xr_stslr._covariance.kernel import Kernel
from xr_stslr._covariance.spectra import Waves
from xr_stslr._data import geometry
from xr_stslr._types import Array

_PHASES_AT_ONCE = 100_000
_MOST_TURNS = np.pi * 1e9


def _cos_and_sin(points: Array, rates: Array, phases: Array | float) -> Array:
    """On (point, 2 × wave): the cosines, then the sines, of points · rates + phases, in turns."""
    result = np.empty((len(points), 2, len(rates)))
    batch = max(_PHASES_AT_ONCE // len(rates), 1)
    for start in range(0, len(points), batch):
        some = slice(start, start + batch)
        turns = sum((points[some, [k]] * rates[:, k] for k in range(points.shape[1])), phases)
        # A Cauchy draw is huge now and then, so whole turns come off in float64. After that,
        # float32 is exact to 1e-7 and several times faster.
        angle = ((turns - np.rint(turns)) * (2 * np.pi)).astype(np.float32)
        result[some, 0] = np.cos(angle)
        result[some, 1] = np.sin(angle)
    return result.reshape(len(points), -1)


def _turns(rates: Array) -> Array:
    """Rates in turns. One so high that float64 would hold no fraction of a turn, and the wave
    stand still, is folded down to a rate that is as good as noise too.
    """
    return np.fmod(rates / (2 * np.pi), _MOST_TURNS)


def wave_field(
    sets: Sequence[Waves], random: np.random.Generator, places: Array, days: Array
) -> Array:
    """Σ amplitude × cos(k·x + φ − ωt) on (place, day): turning bands in spectral form."""
    field = np.zeros((len(places), len(days)))
    for waves in sets:
        number = len(waves.frequencies)
        in_space = _cos_and_sin(places, _turns(waves.wavevectors), random.random(number))
        in_time = _cos_and_sin(days[:, None], _turns(waves.frequencies[:, None]), 0.0)
        field += np.sqrt(2 * waves.variance / number) * (in_space @ in_time.T)
    return field


def exact_fields(kernel: Kernel, places: Array, days: Array, normals: Array) -> Array:
    """The continuous field at readings, on (reading, realisation), from normals of that shape."""
    matrix = np.empty((len(places), len(places)))
    for start in range(0, len(places), 256):
        rows = slice(start, start + 256)
        matrix[rows] = kernel.field(
            geometry.distances(places[rows], places), np.abs(days[rows, None] - days)
        )
    # With pivots, because repeated readings and smooth fields are rightly singular.
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, lower=True, overwrite_a=True)
    fields = np.empty_like(normals)
    fields[order - 1] = np.tril(lower[:, :rank]) @ normals[:rank]
    return fields


def _scrambled(bits: Array) -> Array:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def nugget_field(kernel: Kernel, random: np.random.Generator, sites: Array, days: Array) -> Array:
    """Offsets and noise on (site, day). Each is a function of the site's number and of the day,
    so a reading has the same one in whichever block it is asked for.
    """
    site_key, noise_key = random.integers(2**63, size=2).astype(np.uint64)
    sites = _scrambled(sites.astype(np.uint64) + np.uint64(1))[:, None]

    def normals(bits: Array) -> Array:
        return scipy.special.ndtri(((_scrambled(bits) >> np.uint64(12)) + 0.5) * 2.0**-52)

    field = np.sqrt(kernel.site_nugget) * normals(sites + site_key)
    if kernel.noise:
        times = _scrambled((days + 0.0).view(np.uint64) + noise_key)
        field = field + np.sqrt(kernel.noise) * normals(sites + times)
    return field
