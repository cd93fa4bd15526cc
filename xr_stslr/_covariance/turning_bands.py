"""Matheron's turning bands transform of a covariance on a line."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from xr_stslr._types import Array

# Far beyond the correlation length, all of the integral comes from the bands nearly across the
# lag. An adaptive rule finds them only if its first panels close in on them.
_PANELS = 8.0 ** -np.arange(12)


def transform(line: Callable[[Array, Array], Array], r: Array, t: Array, dimension: int) -> Array:
    """The mean of `line(|p·r|, t)` over unit vectors p in `dimension` dimensions."""
    r, t = np.broadcast_arrays(r, t)
    result = np.full(r.shape, np.nan)
    known = ~np.isnan(r + t)
    r = r[known]
    t = t[known]
    if dimension == 1 or not known.any():
        result[known] = line(r, t)
        return result
    scale = 2 / scipy.special.beta(0.5, (dimension - 1) / 2)

    # v = sin(angle) removes the singularity that the weight has in the plane.
    def band(angle: float) -> Array:
        values = np.broadcast_to(line(r * np.sin(angle), t), r.shape)
        if not np.isfinite(values).all():
            where = np.argmin(np.isfinite(values))
            raise ValueError(
                f"The covariance is {values[where]} at distance {r[where] * np.sin(angle):g} and "
                f"lag {t[where]:g}. It must be finite from distance zero on."
            )
        return values * (scale * np.cos(angle) ** (dimension - 2))

    least = max(1e-10 * np.abs(band(_PANELS[-1])).max(), 1e-200)
    result[known], _, report = scipy.integrate.quad_vec(
        band, 0, np.pi / 2, epsabs=least, epsrel=1e-9, norm="max", points=_PANELS, full_output=True
    )
    if report.status == 1:
        raise ValueError(
            "The turning bands integral does not settle: the covariance jumps or swings too often "
            f"up to distance {r.max():g}. Ask for fewer or shorter distances at a time."
        )
    return result
