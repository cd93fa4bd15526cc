"""The base class of the covariance families, users' own included."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from xr_stslr._covariance.model import Model, Term
from xr_stslr._covariance.parameters import Length, Timescale, Variance
from xr_stslr._covariance.points import Pairs
from xr_stslr._covariance.spectra import Waves
from xr_stslr._storable import is_built_in
from xr_stslr._types import Array

# What a built-in family may know in closed form, but only of its own rho.
_SHORTCUTS = ("_semivariance", "_slopes", "_waves", "_in_paper_form")


@dataclass(frozen=True)
class Family(Term):
    """Base class of the covariance families: ``variance * rho(distance/length, lag/timescale)``.

    A subclass is a frozen dataclass that defines `rho`. Each further parameter is a field with
    a default, and has its range in the class attribute ``bounds``.

    Parameters
    ----------
    variance
        In the data's units, squared.
    length
        In km.
    timescale
        In days, or a timedelta or a string such as ``"6h"``.
    """

    variance: float
    length: float
    timescale: float
    _declared: ClassVar = {
        # With no variance at all, the length and the timescale would have no effect.
        "variance": Variance(least=1e-4, may_vanish=False),
        "length": Length(),
        "timescale": Timescale(),
    }

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        built_in = next(base for base in cls.__mro__ if is_built_in(base))
        if cls.rho is not getattr(built_in, "rho", None):
            for name in _SHORTCUTS:
                setattr(cls, name, getattr(Term, name))

    def rho(self, a: Array, u: Array) -> Array:
        """The correlation at normalised distance `a` and lag `u`, arrays that broadcast."""
        raise NotImplementedError(f"{type(self).__name__} must define rho(self, a, u).")

    def _covariance(self, pairs: Pairs, lag: Array) -> Array:
        return self.variance * self.rho(*self._normalised(pairs, lag))

    def _normalised(self, pairs: Pairs, lag: Array) -> tuple[Array, Array]:
        return pairs.distance / self.length, lag / self.timescale

    def _correlation_length(self) -> float:
        return self.length

    def _wave_set(self, wavevectors: Array, frequencies: Array) -> list[Waves]:
        """The family's waves, from those of its normalised correlation."""
        return [Waves(self.variance, wavevectors / self.length, frequencies / self.timescale)]


def families_of(model: Model) -> list[Family]:
    return [term for term in model.terms if isinstance(term, Family)]
