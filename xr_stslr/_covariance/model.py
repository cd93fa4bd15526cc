"""What all covariance models share: parameters, sums, nuggets and anisotropy."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xr_stslr._covariance.kernel import Kernel
from xr_stslr._covariance.lags import on_lags
from xr_stslr._covariance.spectra import Waves
from xr_stslr._data.units import to_days
from xr_stslr._messages import some
from xr_stslr._types import Array

_SCALES = ("variance", "length", "timescale")
TERMS: dict[str, type[Term]] = {}


def kind_of(field: str) -> str:
    """A parameter's name tells what it scales with: one of `_SCALES`, or else "shape"."""
    return next((scale for scale in _SCALES if field.endswith(scale)), "shape")


def parameter_slots(model: Model) -> dict[str, tuple[int, str]]:
    """Each parameter's public name, with its term's position and its field there."""
    slots = {}
    families = 0
    for position, term in enumerate(model.terms):
        families += isinstance(term, Family)
        suffix = f"_{families}" if isinstance(term, Family) and families > 1 else ""
        for field in term._fields():
            slots[(term._label or field) + suffix] = (position, field)
    return slots


class Model:
    """A space-time covariance model. Models are frozen values that add with ``+``.

    Distances are km and lags are days. Distance zero stands for one and the same station.
    """

    @property
    def terms(self) -> tuple[Term, ...]:
        """The parts of the sum."""
        raise NotImplementedError

    @property
    def params(self) -> dict[str, float]:
        """The parameters by name. Those of a second family end in ``_2``, and so on."""
        terms = self.terms
        return {name: getattr(terms[i], f) for name, (i, f) in parameter_slots(self).items()}

    def replace(self, **params: Any) -> Model:
        """A copy with the named parameters changed."""
        slots = parameter_slots(self)
        if unknown := [name for name in params if name not in slots]:
            raise ValueError(
                f"The model has no parameter {some(unknown)}. It has {some(slots, 99)}."
            )
        changes: list[dict[str, Any]] = [{} for _ in self.terms]
        for name, value in params.items():
            changes[slots[name][0]][slots[name][1]] = value
        pairs = zip(self.terms, changes, strict=True)
        return combine([dataclasses.replace(t, **c) if c else t for t, c in pairs])

    def anisotropic(self, *, angle: float, ratio: float) -> Model:
        """The model with a geometric anisotropy.

        Parameters
        ----------
        angle
            Direction of the longest correlation, in degrees clockwise from north.
        ratio
            Length across that direction over length along it, in (0, 1]. The model's own
            lengths are those along it.
        """
        kept = [term for term in self.terms if not isinstance(term, Anisotropy)]
        return combine([*kept, Anisotropy(angle, ratio)])

    def __add__(self, other: Model) -> Model:
        if not isinstance(other, Model):
            return NotImplemented
        fields = [m for m in (self, other) if any(isinstance(t, Family) for t in m.terms)]
        if len({anisotropy_of(model) for model in fields}) > 1:
            raise ValueError(
                "The terms of a sum share one anisotropy. Add them first, then call "
                ".anisotropic(angle=..., ratio=...) on the sum."
            )
        return combine([*self.terms, *other.terms])

    def __radd__(self, other: int) -> Model:
        return self if other == 0 else NotImplemented  # for sum()

    def covariance(
        self, *, distance: Any = 0.0, lag: Any = 0.0, azimuth: float | None = None
    ) -> xr.DataArray:
        """The covariance of two readings.

        Parameters
        ----------
        distance, lag
            Numbers or lists, which span a (``lag``, ``distance``) grid, or DataArrays, which
            broadcast by name and stay lazy. Lags may be timedeltas or strings such as ``"6h"``.
        azimuth
            For an anisotropic model, the direction in degrees clockwise from north. By default
            its long axis.
        """
        kernel = kernel_of(self)
        scale = distance_scale(self, azimuth)
        return on_lags(
            lambda r, t: kernel(r * scale, t, r == 0), distance, lag, "covariance", "covariance"
        )

    def correlation(
        self, *, distance: Any = 0.0, lag: Any = 0.0, azimuth: float | None = None
    ) -> xr.DataArray:
        """The covariance over the variance of one reading. Arguments as in `covariance`."""
        kernel = kernel_of(self)
        scale = distance_scale(self, azimuth)
        if (sill := kernel.sill) == 0:
            raise ValueError("A model with no variance has no correlation. Give it a variance.")

        def correlation(r: Array, t: Array) -> Array:
            return kernel(r * scale, t, r == 0) / sill

        return on_lags(correlation, distance, lag, "correlation", "correlation")

    def variogram(
        self, *, distance: Any = 0.0, lag: Any = 0.0, azimuth: float | None = None
    ) -> xr.DataArray:
        """Half the mean squared difference of two readings. Arguments as in `covariance`."""
        scale = distance_scale(self, azimuth)

        def gamma(r: Array, t: Array) -> Array:
            return semivariance(self, r * scale, t, r == 0)

        return on_lags(gamma, distance, lag, "gamma", "semivariance")

    def to_paper(self, *, lam: float = 1.0) -> dict[str, float]:
        """The paper's ``eta0``, ``lam``, ``xi`` and ``tau_c`` of the model's STSLR term.

        No data can separate λ from ξ, so `lam` is yours to name.
        """
        families = [term for term in self.terms if isinstance(term, Family)]
        if len(families) != 1 or not families[0]._in_paper_form:
            raise TypeError(f"to_paper needs a model with one STSLR term; this is {self!r}.")
        if not lam > 0:
            raise ValueError(f"lam must be above zero; got {lam!r}.")
        (term,) = families
        eta0 = 2 * term.variance / lam
        xi = term.length * lam
        return {"eta0": eta0, "lam": lam, "xi": xi, "tau_c": term.timescale}


@dataclass(frozen=True)
class Term(Model):
    """One part of a sum."""

    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    _label: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        known = TERMS.get(cls.__name__)
        if known is None or not known.__module__.startswith("xr_stslr."):
            TERMS[cls.__name__] = cls

    def __post_init__(self) -> None:
        for field in self._fields():
            value = getattr(self, field)
            kind = kind_of(field)
            if kind == "timescale" and not isinstance(value, Real):
                value = to_days(value, field)
            try:
                value = float(value)
            except (TypeError, ValueError):
                raise TypeError(f"{field} must be a number; got {value!r}.") from None
            if kind == "shape":
                low, high = self.bounds[field]
                valid = low <= value <= high
                rule = f"between {low:g} and {high:g}"
            elif kind == "variance":
                valid = value >= 0
                rule = "zero or more"
            else:
                valid = value > 0
                rule = "above zero"
            if not (valid and math.isfinite(value)):
                raise ValueError(
                    f"{type(self).__name__} got {field}={value:g}. It must be finite and {rule}."
                )
            object.__setattr__(self, field, value)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    def _fields(self) -> list[str]:
        names = [field.name for field in dataclasses.fields(self)]
        return [name for name in names if kind_of(name) != "shape" or name in self.bounds]

    def _search_bounds(self, dimension: int) -> Mapping[str, tuple[float, float]]:
        """Where a fit may look for the shape parameters, in `dimension` space dimensions."""
        return self.bounds

    def _invalid_in(self, dimension: int) -> str | None:
        """Why the term is not positive definite in `dimension` space dimensions, if it is not."""
        return None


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
    _in_paper_form: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A built-in family's shortcuts do not hold for a user's subclass with another rho.
        if "rho" in vars(cls) and not cls.__module__.startswith("xr_stslr."):
            for name in ("_semivariance", "_slopes", "_waves", "_in_paper_form"):
                setattr(cls, name, getattr(Family, name))

    def rho(self, a: Array, u: Array) -> Array:
        """The correlation at normalised distance `a` and lag `u`, arrays that broadcast."""
        raise NotImplementedError(f"{type(self).__name__} must define rho(self, a, u).")

    def _covariance(self, r: Array, t: Array) -> Array:
        return self.variance * self.rho(r / self.length, t / self.timescale)

    def _semivariance(self, r: Array, t: Array) -> Array:
        return self._covariance(np.zeros(()), np.zeros(())) - self._covariance(r, t)

    def _lasting(self, r: Array) -> Array:
        """The part of the covariance that is the same at every lag."""
        return np.zeros_like(r)

    def _waves(self, draws: Array) -> list[Waves] | None:
        """A wave for each row of `spectra.even_draws`; None if the spectrum is unknown."""
        return None

    def _wave_set(self, wavevectors: Array, frequencies: Array) -> list[Waves]:
        """The family's waves, from those of its normalised correlation."""
        return [Waves(self.variance, wavevectors / self.length, frequencies / self.timescale)]

    def _slopes(self, r: Array, t: Array) -> dict[str, Array]:
        """The covariance's derivatives by the fields for which they have a closed form."""
        return {}


@dataclass(frozen=True)
class SiteNugget(Term):
    """An offset that each station keeps at all times, with the given variance."""

    variance: float
    _label = "site_nugget"


@dataclass(frozen=True)
class Noise(Term):
    """An error that is new in every reading, with the given variance."""

    variance: float
    _label = "noise"


@dataclass(frozen=True)
class Anisotropy(Term):
    """The stretching of space that all families of a sum share."""

    angle: float
    ratio: float
    bounds: ClassVar = {"angle": (-math.inf, math.inf), "ratio": (1e-6, 1.0)}

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "angle", self.angle % 180)

    def _search_bounds(self, dimension: int) -> Mapping[str, tuple[float, float]]:
        return {**self.bounds, "ratio": (0.05, 1.0)}


@dataclass(frozen=True, repr=False)
class Sum(Model):
    """Several terms: the families, then the nuggets, then any anisotropy."""

    _terms: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def __repr__(self) -> str:
        text = " + ".join(repr(term) for term in self.terms if not isinstance(term, Anisotropy))
        if stretch := anisotropy_of(self):
            return f"({text}).anisotropic(angle={stretch.angle!r}, ratio={stretch.ratio!r})"
        return text


def combine(terms: list[Term]) -> Model:
    """The sum of the terms, with nuggets of one kind merged."""
    merged: list[Term] = [term for term in terms if isinstance(term, Family)]
    for nugget in (SiteNugget, Noise):
        if alike := [term.params[nugget._label] for term in terms if isinstance(term, nugget)]:
            merged.append(nugget(sum(alike)))
    merged += [term for term in terms if isinstance(term, Anisotropy)][:1]
    return merged[0] if len(merged) == 1 else Sum(tuple(merged))


def families_of(model: Model) -> list[Family]:
    return [term for term in model.terms if isinstance(term, Family)]


def anisotropy_of(model: Model) -> Anisotropy | None:
    return next((term for term in model.terms if isinstance(term, Anisotropy)), None)


def nuggets_of(model: Model) -> tuple[float, float]:
    """The variances of the site nugget and of the noise."""
    site = sum(term.variance for term in model.terms if isinstance(term, SiteNugget))
    return site, sum(term.variance for term in model.terms if isinstance(term, Noise))


def kernel_of(model: Model) -> Kernel:
    """The model for the solvers. Its distances are those between stretched positions."""
    return Kernel(functools.partial(_field, families_of(model)), *nuggets_of(model))


def _field(families: list[Family], r: Array, t: Array) -> Array:
    zero = np.zeros(np.broadcast_shapes(r.shape, t.shape))
    return sum((family._covariance(r, t) for family in families), zero)


def semivariance(model: Model, r: Array, t: Array, same: Array) -> Array:
    """The variogram, without the cancellation of sill minus covariance."""
    site, noise = nuggets_of(model)
    nuggets = site * ~same + noise * (~same | (t != 0)) + np.zeros_like(r)
    return sum((family._semivariance(r, t) for family in families_of(model)), nuggets)


def distance_scale(model: Model, azimuth: Any) -> Any:
    """The factor by which the anisotropy lengthens a distance in that direction."""
    stretch = anisotropy_of(model)
    if stretch is None or azimuth is None:
        return 1.0
    turn = np.radians(azimuth - stretch.angle)
    return np.hypot(np.cos(turn), np.sin(turn) / stretch.ratio)
