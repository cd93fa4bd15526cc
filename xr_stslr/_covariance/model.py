"""Covariance models: sums of terms, whose parameters have names."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import xarray as xr

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.declarations import parameters_of, scale_by_name
from xr_stslr._covariance.kernel import Kernel
from xr_stslr._covariance.lags import Distances, Lags, on_lags
from xr_stslr._covariance.parameters import Parameter, Range, Shape
from xr_stslr._covariance.points import Pairs
from xr_stslr._data.units import Duration
from xr_stslr._messages import every, some, warn
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# A family's own scales. Their bounds only limit the search of a fit.
_SCALES = ("variance", "length", "timescale")


class Model:
    """A space-time covariance model. Models are frozen values that add with ``+``.

    Distances are km and lags are days. Distance zero stands for one and the same station.

    Examples
    --------
    >>> model = xr_stslr.STSLR(300, 400, "4D") + xr_stslr.Noise(10)
    >>> model.replace(length=250).params
    {'variance': 300.0, 'length': 250.0, 'timescale': 4.0, 'noise': 10.0}
    """

    @property
    def terms(self) -> tuple[Term, ...]:
        """The parts of the sum."""
        raise NotImplementedError

    @property
    def params(self) -> dict[str, float]:
        """The parameters by name. Those of a second family end in ``_2``, and so on."""
        terms = self.terms
        slots = parameter_slots(self)
        return {name: terms[slot.term]._value(slot.field) for name, slot in slots.items()}

    def replace(self, **params: Duration) -> Model:
        """A copy with the named parameters changed."""
        slots = parameter_slots(self)
        if unknown := [name for name in params if name not in slots]:
            raise ValueError(f"The model has no parameter {some(unknown)}. It has {every(slots)}.")
        changes: list[dict[str, Any]] = [{} for _ in self.terms]
        for name, value in params.items():
            changes[slots[name].term][slots[name].field] = value
        return combine(
            term._changed(change) if change else term
            for term, change in zip(self.terms, changes, strict=True)
        )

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
        spatial = [m for m in (self, other) if any(not term._rank for term in m.terms)]
        if len({anisotropy_of(model) for model in spatial}) > 1:
            raise ValueError(
                "The terms of a sum share one anisotropy. Add them first, then call "
                ".anisotropic(angle=..., ratio=...) on the sum."
            )
        return combine([*self.terms, *other.terms])

    def __radd__(self, other: int) -> Model:
        return self if other == 0 else NotImplemented  # for sum()

    def covariance(
        self, *, distance: Distances = 0.0, lag: Lags = 0.0, azimuth: float | None = None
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
        covariance = covariance_of(self)

        def values(r: Array, t: Array) -> Array:
            return covariance.at(_pairs(covariance, r, azimuth), t)

        return on_lags(values, distance, lag, "covariance", "covariance")

    def correlation(
        self, *, distance: Distances = 0.0, lag: Lags = 0.0, azimuth: float | None = None
    ) -> xr.DataArray:
        """The covariance over the variance of one reading. Arguments as in `covariance`."""
        covariance = covariance_of(self)
        if covariance.sill == 0:
            raise ValueError("A model with no variance has no correlation. Give it a variance.")

        def values(r: Array, t: Array) -> Array:
            return covariance.at(_pairs(covariance, r, azimuth), t) / covariance.sill

        return on_lags(values, distance, lag, "correlation", "correlation")

    def variogram(
        self, *, distance: Distances = 0.0, lag: Lags = 0.0, azimuth: float | None = None
    ) -> xr.DataArray:
        """Half the mean squared difference of two readings. Arguments as in `covariance`."""
        covariance = covariance_of(self)

        def values(r: Array, t: Array) -> Array:
            return covariance.semivariance(_pairs(covariance, r, azimuth), t)

        return on_lags(values, distance, lag, "gamma", "semivariance")

    def to_paper(self, *, lam: float = 1.0) -> dict[str, float]:
        """The paper's ``eta0``, ``lam``, ``xi`` and ``tau_c`` of the model's STSLR term.

        No data can separate λ from ξ, so `lam` is yours to name.
        """
        families = [term for term in self.terms if not term._rank and not term._prefix]
        if len(families) != 1 or not families[0]._in_paper_form:
            raise TypeError(f"to_paper needs a model with one STSLR term; this is {self!r}.")
        if not lam > 0:
            raise ValueError(f"lam must be above zero; got {lam!r}.")
        params = families[0].params
        return {
            "eta0": 2 * params["variance"] / lam,
            "lam": lam,
            "xi": params["length"] * lam,
            "tau_c": params["timescale"],
        }


def _pairs(covariance: Covariance, distance: Array, azimuth: float | None) -> Pairs:
    return Pairs(distance * covariance.lengthening(azimuth), distance == 0)


@dataclass(frozen=True)
class Term(Model, Kernel, Storable):
    """One part of a sum: a kernel whose fields are parameters."""

    # The range of each shape parameter.
    bounds: ClassVar[Mapping[str, Range]] = {}
    # The parameters that this class adds to those of its bases.
    _declared: ClassVar[Mapping[str, Parameter]] = {}
    # A sum has any number of terms of rank 0, and then at most one of each higher rank.
    _rank: ClassVar[int] = 0
    _in_paper_form: ClassVar[bool] = False
    # What the names of its parameters start with. Such terms follow the families.
    _prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field, parameter in self._parameters().items():
            value = parameter.checked(getattr(self, field), field, type(self).__name__)
            object.__setattr__(self, field, value)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    def _parameters(self) -> dict[str, Parameter]:
        bounds = tuple((field, tuple(ends)) for field, ends in self.bounds.items())
        cls: type = type(self)
        return parameters_of(cls, bounds)

    def _value(self, field: str) -> float:
        """Of one of the `_parameters`."""
        value: float = getattr(self, field)
        return value

    def _changed(self, changes: Mapping[str, Any]) -> Self:
        """With other values of some `_parameters`."""
        return dataclasses.replace(self, **changes)

    def _title(self) -> str:
        """The term's structure in a word, without its parameters."""
        return type(self).__name__

    def _merged(self, later: Self) -> Term:
        """The one term that stands for two of the same rank."""
        return self

    def _invalid_in(self, dimension: int) -> str | None:
        """Why the term is not positive definite in `dimension` space dimensions, if it is not."""
        return None

    @classmethod
    def _restore(cls, fields: dict[str, Any]) -> Self:
        """Fits of format 1 ignored the bounds of a field named like a scale. They still open."""
        bounds = cls.bounds if isinstance(cls.bounds, Mapping) else {}
        inside = {
            field: min(max(fields[field], low), high)
            for field, (low, high) in bounds.items()
            if field in fields and scale_by_name(field) and field not in _SCALES
        }
        term = cls(**fields | inside)
        for field, value in inside.items():
            if value != fields[field]:
                object.__setattr__(term, field, fields[field])
                warn(
                    f"The saved {cls.__name__} has {field}={fields[field]:g}, outside its bounds "
                    f"{tuple(bounds[field])}. It is loaded as it is. Fit again to keep to them."
                )
        return term


@dataclass(frozen=True)
class Anisotropy(Term):
    """The stretching of space that all families of a sum share."""

    angle: float
    ratio: float
    bounds: ClassVar = {"angle": (-math.inf, math.inf), "ratio": (1e-6, 1.0)}
    _declared: ClassVar = {
        "angle": Shape(unit="degrees", starts=(0, 45, 90, 135), size=math.degrees(1)),
        # Six sectors of 30° cannot resolve a narrower ellipse. At a ratio of 1 the angle would
        # have no effect, so the search starts well away from that.
        "ratio": Shape(search=(0.05, 1.0), starts=(0.6,)),
    }
    _rank = 99  # last

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "angle", self.angle % 180)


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


def combine(terms: Iterable[Term]) -> Model:
    """The sum of the terms, in order of rank, with nuggets of one kind merged."""
    merged: list[Term] = []
    for term in sorted(terms, key=lambda term: (term._rank, bool(term._prefix))):
        if term._rank and merged and merged[-1]._rank == term._rank:
            merged[-1] = merged[-1]._merged(term)
        else:
            merged.append(term)
    return merged[0] if len(merged) == 1 else Sum(tuple(merged))


class Slot(NamedTuple):
    """Where a model keeps a parameter: the term's position in the sum, and its field there."""

    term: int
    field: str
    parameter: Parameter


def parameter_slots(model: Model) -> dict[str, Slot]:
    """Each parameter by its public name.

    If a user's field has taken that name, the class's is put in front: ``anisotropy_ratio``.
    """
    slots: dict[str, Slot] = {}
    for position, term in enumerate(model.terms):
        earlier = sum(other._prefix == term._prefix for other in model.terms[:position])
        suffix = f"_{earlier + 1}" if earlier and not term._rank else ""
        for field, parameter in term._parameters().items():
            name = term._prefix + (parameter.label or field) + suffix
            if name in slots:
                words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(term).__name__).lower()
                name = f"{words}_{field}{suffix}"
            while name in slots:
                name += "_"
            slots[name] = Slot(position, field, parameter)
    return slots


def anisotropy_of(model: Model) -> Anisotropy | None:
    return next((term for term in model.terms if isinstance(term, Anisotropy)), None)


def title(model: Model) -> str:
    """The model's structure in a few words, without its parameters."""
    return " + ".join(term._title() for term in model.terms)


def covariance_of(model: Model) -> Covariance:
    """The model as the covariance of a process."""
    kernels = tuple(term for term in model.terms if not isinstance(term, Anisotropy))
    stretch = anisotropy_of(model)
    anisotropy = None if stretch is None else (stretch.angle, stretch.ratio)
    return Covariance(kernels, anisotropy, title(model))


def check_dimension(model: Model, dimension: int) -> None:
    """Refuse a model that need not be positive definite in that many space dimensions."""
    for term in model.terms:
        if reason := term._invalid_in(dimension):
            where = "in the plane"
            remedy = "Change the model"
            if dimension == 3:
                where = "for longitude and latitude"
                remedy += ", or use a projection that is true to 1% across the network"
            raise ValueError(
                f"{type(term).__name__} is not a valid covariance {where} here: {reason}. {remedy}."
            )
