"""Draws from the spectra of correlation functions: ρ(a, u) = E cos(k·a + ωu).

A wave and its opposite are the same wave, so ω is drawn without its sign.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy

from xr_stslr._covariance.correlations import ShapeName
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Waves:
    """Waves that share a `variance` equally. Wavevectors have three components.

    `by_covariate` has the wavenumbers along further axes. With a `slope` (covariate, centre,
    spread), the waves are multiplied by (covariate − centre) / spread.
    """

    variance: float
    wavevectors: Array
    frequencies: Array
    by_covariate: Mapping[str, Array] = field(default_factory=dict)
    slope: tuple[str, float, float] | None = None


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


def further_axes(wavevectors: Array, smoothness: float, number: int, draws: Array) -> Array:
    """On (wave, axis): further components of the three-dimensional wavevectors of a Matérn.

    A wavevector is a normal vector over √χ²(2ν). Given three components k, that χ² is
    χ²(2ν + 3) / (1 + k²).
    """
    # The last bits of the draws are as good as a stream of their own.
    random = np.random.default_rng(np.ascontiguousarray(draws[0]).view(np.uint64))
    divisor = random.chisquare(2 * smoothness + 3, len(draws)) / (1 + (wavevectors**2).sum(axis=1))
    return random.standard_normal((len(draws), number)) / np.sqrt(divisor)[:, None]


def in_space_alone(variance: float, wavevectors: Array) -> Waves:
    return Waves(variance, wavevectors, np.zeros(len(wavevectors)))


def in_time_alone(variance: float, frequencies: Array) -> Waves:
    return Waves(variance, np.zeros((len(frequencies), 3)), frequencies)
