"""Models by name, and as plain data."""

from __future__ import annotations

import dataclasses
from typing import Any

from xr_stslr._covariance.classical import Metric, ProductSum, Separable, SumMetric
from xr_stslr._covariance.correlations import SHAPES
from xr_stslr._covariance.families import STSLR, Gneiting, Heine, Ma
from xr_stslr._covariance.model import (
    TERMS,
    Family,
    Model,
    Noise,
    SiteNugget,
    Term,
    combine,
    parameter_slots,
)
from xr_stslr._covariance.spartan import Spartan
from xr_stslr._messages import some

_PLAIN: dict[str, type[Family]] = {
    "stslr": STSLR,
    "heine": Heine,
    "ma": Ma,
    "gneiting": Gneiting,
    "spartan": Spartan,
}
_SHAPED: dict[str, type[Family]] = {
    "separable": Separable,
    "metric": Metric,
    "product_sum": ProductSum,
    "sum_metric": SumMetric,
}


def _family(word: str) -> Family:
    word = word.strip().lower().replace("-", "_")
    options = dict[str, Any]()
    stem, _, shape = word.rpartition("_")
    if stem in _SHAPED and shape in SHAPES:
        word = stem
        options = {"shape": shape}
    if (family := {**_PLAIN, **_SHAPED}.get(word)) is None:
        raise ValueError(
            f"model={word!r} is not known. Use {some([*_PLAIN, *_SHAPED], 99)}; the last four "
            "take a shape, as in 'metric_matern', and names add, as in 'stslr+stslr'."
        )
    required = [f.name for f in dataclasses.fields(family) if f.default is dataclasses.MISSING]
    return family(**dict.fromkeys(required, 1.0), **options)


def named(name: str) -> Model:
    """The structure that a name stands for, with both nuggets. Its scales are placeholders."""
    return combine([*map(_family, name.split("+")), SiteNugget(1.0), Noise(1.0)])


def blank(model: Model) -> Model:
    """The model's structure, with placeholders for its scales and defaults for its shapes."""
    values = {}
    for name, (position, field) in parameter_slots(model).items():
        term = model.terms[position]
        default = next(f.default for f in dataclasses.fields(term) if f.name == field)
        values[name] = 1.0 if default is dataclasses.MISSING else default
    return model.replace(**values)


def title(model: Model) -> str:
    """The model's structure in a few words, without its parameters."""

    def word(term: Term) -> str:
        shape = getattr(term, "shape", "exponential")
        shape = shape if getattr(term, "dimension", 3) == 3 else f"{vars(term)['dimension']}-D"
        return type(term).__name__ + ("" if shape == "exponential" else f"({shape})")

    return " + ".join(map(word, model.terms))


def encode(model: Model) -> list[dict[str, Any]]:
    return [{"type": type(t).__name__, "fields": dataclasses.asdict(t)} for t in model.terms]


def decode(terms: list[dict[str, Any]]) -> Model:
    if missing := [term["type"] for term in terms if term["type"] not in TERMS]:
        raise ValueError(
            f"The fit uses the family {missing[0]!r}, which is not defined here. "
            "Define or import that class first."
        )
    return combine([TERMS[term["type"]](**term["fields"]) for term in terms])
