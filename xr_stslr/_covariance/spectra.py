"""Draws from the spectra of correlation functions: ρ(a, u) = E cos(k·a + ωu).

A wave and its opposite are the same wave, so ω is drawn without its sign.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance.correlations import ShapeName
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Waves:
    """Waves that share a `variance` equally. Wavevectors have three components."""

    variance: float
    wavevectors: Array
    frequencies: Array


def even_draws(number: int, random: np.random.Generator) -> Array:
    """Four uniform numbers for each wave: two for the sizes of k and ω, two for the direction.

    They are a lattice under a random shift. Each is exactly uniform, so the ensemble has the
    model's covariance; together they are even, so a single realisation comes close to it too.
    """
    steps = np.array([1 / number, (5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])
    return np.clip((np.arange(number)[:, None] * steps + random.random(4)) % 1, 1e-12, 1 - 1e-12)


def half_cauchy(draws: Array) -> Array:
    return np.tan(np.pi / 2 * draws)


def directions(draws: Array) -> Array:
    """Unit vectors, uniform on the sphere."""
    height = 2 * draws[:, 2] - 1
    angle = 2 * np.pi * draws[:, 3]
    ring = np.sqrt(1 - height**2)
    return np.c_[ring * np.cos(angle), ring * np.sin(angle), height]


def radii(shape: ShapeName, smoothness: float, dimension: int, draws: Array) -> Array:
    """Quantiles of |k| for an exponential, Matérn or Gaussian correlation."""
    if shape == "gaussian":
        return 2 * np.sqrt(scipy.special.gammaincinv(dimension / 2, draws))
    # The density is that of Student's t, so 1 / (1 + k²) is Beta(ν, d/2).
    nu = smoothness if shape == "matern" else 0.5
    share = np.maximum(scipy.special.betaincinv(nu, dimension / 2, 1 - draws), 1e-24)
    return np.sqrt(1 / share - 1)


def in_space_alone(variance: float, wavevectors: Array) -> Waves:
    return Waves(variance, wavevectors, np.zeros(len(wavevectors)))


def in_time_alone(variance: float, frequencies: Array) -> Waves:
    return Waves(variance, np.zeros((len(frequencies), 3)), frequencies)
