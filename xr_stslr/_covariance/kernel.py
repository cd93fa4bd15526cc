"""What the solvers ask of one term of a covariance."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from xr_stslr._covariance.points import NO_LAG, ONE_STATION, Pairs
from xr_stslr._covariance.spectra import Waves
from xr_stslr._types import Array


class Kernel:
    """A covariance of pairs of places and of the lag. Only `_covariance` must be defined.

    The names start with an underscore because the terms are public classes.
    """

    # Whether the term is an error of measurement, which filter_noise= leaves out.
    _is_error: ClassVar[bool] = False
    # Whether its variance comes with the data, and places carry that.
    _is_known: ClassVar[bool] = False
    # Whether it is a constant of each station, which tells nothing about other places.
    _is_offset: ClassVar[bool] = False

    def _covariance(self, pairs: Pairs, lag: Array) -> Array:
        """The covariance at lags of zero or more days. The arguments broadcast."""
        raise NotImplementedError

    def _semivariance(self, pairs: Pairs, lag: Array) -> Array:
        return self._covariance(ONE_STATION, NO_LAG) - self._covariance(pairs, lag)

    def _lasting(self, pairs: Pairs) -> Array:
        """The part of the covariance that is the same at every lag."""
        return np.zeros_like(pairs.distance)

    def _period(self) -> float | None:
        """After how many days the term repeats itself: infinity for a constant, and None if it
        fades. One that repeats is its value at lag zero times cos(2π lag / period).
        """
        return None

    def _covariates(self) -> tuple[str, ...]:
        """The covariates that the term needs at each place."""
        return ()

    def _slopes(self, pairs: Pairs, lag: Array) -> dict[str, Array]:
        """The covariance's derivatives by the fields for which they have a closed form."""
        return {}

    def _correlation_length(self) -> float:
        """About how far, in km, the term ties one place to another."""
        return 0.0

    def _waves(self, draws: Array) -> list[Waves] | None:
        """A wave for each row of `spectra.even_draws`; None if the spectrum is unknown."""
        return None


class StationKernel(Kernel):
    """A kernel whose stations are independent of each other, so that each is simulated alone."""

    def _draw(self, random: np.random.Generator, stations: Array, days: Array) -> Array:
        """A realisation that broadcasts to (station, day).

        A reading must get the same value in whichever block it is asked for.
        """
        raise NotImplementedError
