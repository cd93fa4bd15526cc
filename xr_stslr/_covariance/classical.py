"""The families that gstat builds from a shape in space and a shape in time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance import spectra
from xr_stslr._covariance.correlations import SHAPES, classical
from xr_stslr._covariance.model import Family
from xr_stslr._messages import check_choice
from xr_stslr._types import Array


@dataclass(frozen=True, kw_only=True)
class _Shaped(Family):
    shape: str = "exponential"
    smoothness: float = 1.5

    def __post_init__(self) -> None:
        check_choice("shape", self.shape, SHAPES)
        super().__post_init__()

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:  # type: ignore[override]
        return {"smoothness": (0.1, 10.0)} if self.shape == "matern" else {}

    def _shaped(self, h: Array) -> Array:
        return classical(self.shape, h, self.smoothness)

    def _radii(self, dimension: int, draws: Array) -> Array:
        return spectra.radii(self.shape, self.smoothness, dimension, draws)

    def _waves(self, draws: Array) -> list[spectra.Waves] | None:
        if self.shape == "spherical":
            return None
        in_space = self._radii(3, draws[:, 0])[:, None] * spectra.directions(draws)
        return self._shaped_waves(draws, in_space, self._radii(1, draws[:, 1]))

    def _shaped_waves(self, draws: Array, in_space: Array, in_time: Array) -> list[spectra.Waves]:
        """The waves, given those of the shape in space alone and in time alone."""
        return self._wave_set(in_space, in_time)


@dataclass(frozen=True)
class Separable(_Shaped):
    """The product f(a) f(u) of a correlation in space and one in time.

    Parameters
    ----------
    shape
        f is ``"exponential"``, ``"matern"``, ``"spherical"`` or ``"gaussian"``, scaled as gstat's
        ``Exp``, ``Mat``, ``Sph`` and ``Gau``.
    smoothness
        The ν of the Matérn shape, from 0.1 to 10. The other shapes ignore it.
    """

    def rho(self, a: Array, u: Array) -> Array:
        return self._shaped(a) * self._shaped(u)


@dataclass(frozen=True)
class Metric(_Shaped):
    """f(√(a² + u²)): time as one more direction. Options as in `Separable`.

    The spherical shape is valid for projected coordinates only.
    """

    def rho(self, a: Array, u: Array) -> Array:
        return self._shaped(np.hypot(a, u))

    def _shaped_waves(self, draws: Array, in_space: Array, in_time: Array) -> list[spectra.Waves]:
        # Time's share of a squared unit vector in four dimensions is Beta(1/2, 3/2).
        radius = self._radii(4, draws[:, 0])
        share = scipy.special.betaincinv(0.5, 1.5, draws[:, 1])
        across = (radius * np.sqrt(1 - share))[:, None] * spectra.directions(draws)
        return self._wave_set(across, radius * np.sqrt(share))

    def _invalid_in(self, dimension: int) -> str | None:
        too_many = self.shape == "spherical" and dimension > 2
        return "the spherical shape allows three directions, time included" if too_many else None


@dataclass(frozen=True, kw_only=True)
class ProductSum(Separable):
    """gstat's product-sum model: a `Separable` term, plus one in space and one in time alone.

    The covariance is variance f(a) f(u) + space_variance f(a) + time_variance f(u).
    """

    space_variance: float
    time_variance: float

    def _covariance(self, r: Array, t: Array) -> Array:
        space = self._shaped(r / self.length)
        time = self._shaped(t / self.timescale)
        return (self.variance * time + self.space_variance) * space + self.time_variance * time

    def _lasting(self, r: Array) -> Array:
        return self.space_variance * self._shaped(r / self.length)

    def _shaped_waves(self, draws: Array, in_space: Array, in_time: Array) -> list[spectra.Waves]:
        apart = spectra.apart(
            self.space_variance,
            in_space / self.length,
            self.time_variance,
            in_time / self.timescale,
        )
        return super()._shaped_waves(draws, in_space, in_time) + apart


@dataclass(frozen=True, kw_only=True)
class SumMetric(Metric):
    """gstat's sum-metric model: a `Metric` term, plus one in space and one in time alone.

    The added terms are space_variance f(distance / space_length) and
    time_variance f(lag / time_timescale).
    """

    space_variance: float
    space_length: float
    time_variance: float
    time_timescale: float

    def _covariance(self, r: Array, t: Array) -> Array:
        in_time = self.time_variance * self._shaped(t / self.time_timescale)
        return super()._covariance(r, t) + self._lasting(r) + in_time

    def _lasting(self, r: Array) -> Array:
        return self.space_variance * self._shaped(r / self.space_length)

    def _shaped_waves(self, draws: Array, in_space: Array, in_time: Array) -> list[spectra.Waves]:
        in_space, own = (
            in_space / self.space_length,
            super()._shaped_waves(draws, in_space, in_time),
        )
        return own + spectra.apart(
            self.space_variance, in_space, self.time_variance, in_time / self.time_timescale
        )
