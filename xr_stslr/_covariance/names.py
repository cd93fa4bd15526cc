"""The models that the names in ``fit(model=...)`` stand for."""

from __future__ import annotations

import dataclasses
from typing import Any

from xr_stslr._covariance.classical import Shaped
from xr_stslr._covariance.correlations import SHAPES
from xr_stslr._covariance.model import Model, Term, combine, parameter_slots
from xr_stslr._covariance.nuggets import Noise, SiteNugget
from xr_stslr._messages import every
from xr_stslr._storable import by_keyword

# A value of one is valid for every scale, and a fit finds starting values of its own.
_PLACEHOLDER = 1.0


def _term(word: str) -> Term:
    terms = by_keyword(Term)
    shaped = by_keyword(Shaped)
    word = word.strip().lower().replace("-", "_")
    options: dict[str, Any] = {}
    stem, _, shape = word.rpartition("_")
    if stem in shaped and shape in SHAPES:
        word = stem
        options["shape"] = shape
    if word not in terms:
        plain = [name for name in terms if name not in shaped]
        raise ValueError(
            f"model={word!r} is not known. Use {every(['auto', *plain, *shaped])}; the last four "
            "take a shape, as in 'metric_matern', and names add, as in 'stslr+stslr'."
        )
    fields = dataclasses.fields(terms[word])
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    return terms[word](**dict.fromkeys(required, _PLACEHOLDER), **options)


def named(name: str) -> Model:
    """The structure that a name stands for, with both nuggets. Its scales are placeholders."""
    return combine([*map(_term, name.split("+")), SiteNugget(_PLACEHOLDER), Noise(_PLACEHOLDER)])


def blank(model: Model) -> Model:
    """The model's structure, with placeholders for its scales and defaults for its shapes."""
    values = {}
    for name, slot in parameter_slots(model).items():
        term = model.terms[slot.term]
        defaults = {field.name: field.default for field in dataclasses.fields(term)}
        default = defaults.get(slot.field, dataclasses.MISSING)
        if default is dataclasses.MISSING:
            low, high = slot.parameter.bounds
            default = min(max(_PLACEHOLDER, low), high)
        values[name] = default
    return model.replace(**values)
