"""A predicted reading as a series of Hermite polynomials of its standard normal score.

Two readings whose scores have the correlation ρ have the covariance Σ aₖ bₖ ρᵏ, with a and b the
coefficients of their series (Chilès and Delfiner, 2012, *Geostatistics*, appendix A.5).
"""

from __future__ import annotations

import math

import numpy as np

from xr_stslr._marginal.marginal import Marginal
from xr_stslr._types import Array

# Four polynomials hold 99% of the variance of a heavy-tailed reading, and 90% of that of rain.
# One more coefficient holds the rest.
ORDERS = 5
# For the trapezoid rule, which a floor at zero upsets less than it does Gauss's. A skewed reading
# has its variance at the high scores.
_SCORES = np.arange(-4.8, 6.1, 0.6)
# 1 MB of readings, which stay in a core's cache.
_VALUES_AT_ONCE = 8192


def _projection() -> Array:
    """On (order, score), from the first order on."""
    weights = np.exp(-(_SCORES**2) / 2)
    weights /= weights.sum()
    norms = np.sqrt([math.factorial(k) for k in range(ORDERS)])
    polynomials = np.polynomial.hermite_e.hermevander(_SCORES, ORDERS - 1) / norms
    polynomials -= weights @ polynomials  # so that a constant has no variance, to rounding
    return np.asarray(polynomials.T[1:] * weights)


def hermite_series(marginal: Marginal, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean of each reading, and its coefficients on a first axis, from the first order on.

    `mean` and `variance` are those of the normal values. The squares of a reading's coefficients
    add up to its variance.
    """
    projection = _projection()
    flat_mean = mean.ravel()
    flat_variance = variance.ravel()
    expected = np.empty(mean.size)
    series = np.empty((ORDERS, mean.size))
    for start in range(0, mean.size, _VALUES_AT_ONCE):
        some = slice(start, start + _VALUES_AT_ONCE)
        normal = flat_mean[some], flat_variance[some]
        expected[some], total = marginal.moments(*normal)
        found = projection @ marginal.quantile(*normal, _SCORES[:, None])
        held = np.einsum("kv,kv->v", found, found)
        series[:-1, some] = found * np.sqrt(np.minimum(total / np.maximum(held, 1e-300), 1))
        series[-1, some] = np.sqrt(np.maximum(total - held, 0))
    return expected.reshape(mean.shape), series.reshape(ORDERS, *mean.shape)
