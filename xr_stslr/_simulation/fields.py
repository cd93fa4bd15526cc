"""Gaussian random fields on places × times: sums of waves, and exact draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places, Points
from xr_stslr._covariance.spectra import Waves
from xr_stslr._types import Array

# This many phases stay in the processor's cache.
_PHASES_AT_ONCE = 100_000
# Per km or day. Times a date in days, float64 still holds a hundredth of a turn. It is no round
# number, so that folding does not make round rates stand still.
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
    sets: Sequence[Waves], random: np.random.Generator, places: Places, days: Array
) -> Array:
    """Σ amplitude × cos(k·x + φ − ωt) on (place, day): turning bands in spectral form.

    A column of `days` has one for each place.
    """
    field = np.zeros((len(places), days.shape[-1]))
    for waves in sets:
        number = len(waves.frequencies)
        axes = waves.by_covariate
        points = np.column_stack([places.positions, *(places.covariates[name] for name in axes)])
        rates = np.column_stack([waves.wavevectors[:, : places.positions.shape[1]], *axes.values()])
        in_space = _cos_and_sin(points, _turns(rates), random.random(number))
        if waves.slope is not None:
            name, centre, spread = waves.slope
            in_space *= (places.covariates[name][:, None] - centre) / spread
        in_time = _cos_and_sin(days.reshape(-1, 1), _turns(waves.frequencies[:, None]), 0.0)
        total = in_space @ in_time.T if days.ndim == 1 else np.vecdot(in_space, in_time)[:, None]
        field += np.sqrt(2 * waves.variance / number) * total
    return field


def exact_fields(covariance: Covariance, points: Points, normals: Array) -> Array:
    """Fields at the points, on (point, realisation), from normals of that shape."""
    matrix = covariance.matrix(points, points)
    # With pivots, because repeated readings and smooth fields are rightly singular.
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, lower=True, overwrite_a=True)
    fields = np.empty_like(normals)
    fields[order - 1] = np.tril(lower[:, :rank]) @ normals[:rank]
    return fields
