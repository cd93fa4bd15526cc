"""Units in their many spellings, and lags as days from the forms in which users give them."""

from __future__ import annotations

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from xr_stslr._types import Array

# Days as a number, a timedelta, or a string such as "6h".
Duration = float | str | datetime.timedelta | np.timedelta64

_PREFIXES = {"k": 1e3, "h": 1e2, "da": 10.0, "": 1.0, "d": 0.1, "c": 0.01, "m": 1e-3, "u": 1e-6}
_PREFIX_WORDS = {"kilo": "k", "hecto": "h", "deca": "da", "deka": "da", "deci": "d"}
_PREFIX_WORDS |= {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "mega": "M"}
_KM = {
    **{f"{prefix}m": size / 1000 for prefix, size in _PREFIXES.items()},
    "Mm": 1e3,
    "in": 0.0254e-3,
    "ft": 0.3048e-3,
    "usft": 1.2 / 3937,
    "yd": 0.9144e-3,
    "mi": 1.609344,
    "nmi": 1.852,
}
_DAYS = {"week": 7.0, "d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}
_DAYS |= {f"{prefix}s": 1e-3**k / 86400 for k, prefix in enumerate("mun", 1)}
_DEGREES = {"deg": 1.0, "rad": 180 / np.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}
# The symbol of each unit, with its other spellings: in lower case, and with blanks left out.
_SPELLINGS = {
    "m": "meter|metre",
    "in": "inch|inches",
    "ft": "(international)?(foot|feet)|ft",
    "usft": "(us)?survey(foot|feet|ft)|us(foot|feet|ft)|(foot|feet|ft)us|sft",
    "yd": "yard|yd",
    "mi": "(international|statute)?mile|mi",
    "nmi": "nauticalmile|nmile|nmi",
    "week": "week",
    "d": "day|d",
    "h": "hour|hr|h",
    "min": "minute|min",
    "s": "second|sec",
    "deg": "(decimal|angular|arc)?(degree|deg|°)([ensw]|east|north|west|south)?|dd",
    "rad": "radian|rad",
    "arcmin": "(arc|angular)min(ute)?",
    "arcsec": "(arc|angular)sec(ond)?",
    "degC": "(degree|deg|°)s?(c|celsius|centigrade)|celsius",
    "degF": "(degree|deg|°)s?(f|fahrenheit)|fahrenheit",
    "K": "((degree|deg|°)s?)?kelvin|(degree|deg|°)s?k",
    "g": "gram|gramme",
    "L": "l|liter|litre",
    "Pa": "pascal|pa",
    "hPa": "hpa|mbar|mb|millibar",
    "ppm": "partspermillion|ppmv?",
    "ppb": "partsperbillion|ppbv?",
    "%": "percent|pct",
    "kt": "knot|kt|kn",
}
_NO_UNITS = ("", "1", "none", "unknown", "-", "n/a")
_NUMBER = r"\d+\.?\d*(?:[eE][+-]?\d+)?"


class Days(float):
    """A number of days that was given as a duration, and so is no number of other units."""


def is_stated(units: object) -> bool:
    return str(units).strip().lower() not in _NO_UNITS


def _symbol(word: str) -> str:
    """One spelling for each unit. A word that is not known stays as it is."""
    plain = re.sub(r"[\s_-]", "", word).lower()
    if word in _KM or word in _DAYS or plain == "ms":
        return word
    prefix = next((start for start in _PREFIX_WORDS if plain.startswith(start)), "")
    for start, rest in (("", plain), (_PREFIX_WORDS.get(prefix, ""), plain.removeprefix(prefix))):
        for symbol, pattern in _SPELLINGS.items():
            if re.fullmatch(f"({pattern})s?", re.sub("^degrees", "degree", rest)):
                return start + symbol
    return next((k for k in (plain, plain.removesuffix("s")) if k in _KM or k in _DAYS), word)


def _factor(table: dict[str, float], units: object) -> float | None:
    """UDUNITS allows a number in front, as in "1000 m"."""
    match = re.fullmatch(rf"({_NUMBER})?[\s*]*(.*)", str(units).strip(), re.DOTALL)
    assert match is not None
    size = table.get(_symbol(match[2]))
    return None if size is None else size * float(match[1] or 1) or None


def km_per(units: object) -> float | None:
    """Kilometres in one of `units`, or None if that is no known length."""
    return _factor(_KM, units)


def days_per(units: object) -> float | None:
    """Days in one of `units`, or None if that is no known duration."""
    return _factor(_DAYS, units)


def degrees_per(units: object) -> float | None:
    """Degrees in one of `units`, or None if that is no known angle.

    Degrees west or south count backward. A remark in brackets is passed over.
    """
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$", "", str(units))
    size = _factor(_DEGREES, bare)
    backward = re.search(r"(?i:w|west|south|[\s_°]s)$|[a-z]S$", bare)
    return -size if size and backward else size


def length_in_words(km: float) -> str:
    """The `units` attribute of a length."""
    named = {"m": "m", "km": "km", "ft": "ft", "usft": "US_survey_foot"}
    known = (word for symbol, word in named.items() if np.isclose(km, _KM[symbol], 1e-12, 0))
    return next(known, f"{1000 * km:.15g} m")


def with_since(units: object) -> str:
    """Units of time, with "since" for the words that UDUNITS takes in its place."""
    return re.sub(r"(?i)\s+(since|after|from|ref)\s+|\s*@\s*", " since ", str(units), count=1)


def _powers(units: object) -> dict[str, int]:
    """A product of units, as the power of each: "µg/m³" and "ug m-3" are the same."""
    text = unicodedata.normalize("NFKC", str(units)).replace("μ", "u").replace("−", "-").strip()
    if (symbol := _symbol(text)) != text:
        return {symbol: 1}
    text = re.sub(r"\s*(\*\*|\^)\s*|[(){}]", "", re.sub(r"\s+per\s+", "/", text))
    powers: dict[str, int] = {}
    for divided, word, power in re.findall(r"(/?)\s*([^\s/*.·\d-]+|\d[\d.e-]*)(-?\d+)?", text):
        powers[_symbol(word)] = int(power or 1) * (-1 if divided else 1)
    return powers


def same_units(first: object, second: object) -> bool:
    """False only if both are stated, and are not spellings of one unit."""
    if not (is_stated(first) and is_stated(second)):
        return True
    return _powers(first) == _powers(second) or conversion(first, second) == (1, 0)


def conversion(source: object, target: object) -> tuple[float, float] | None:
    """The factor and then the offset that turn a length, duration or temperature into another."""
    for table in (_KM, _DAYS, _DEGREES):
        if (one := _factor(table, source)) and (other := _factor(table, target)):
            return float(f"{one / other:.14g}"), 0.0
    in_kelvin = {"K": (1.0, 0.0), "degC": (1.0, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)}
    given, wanted = (in_kelvin.get(_symbol(str(units))) for units in (source, target))
    if given and wanted:
        return given[0] / wanted[0], (given[1] - wanted[1]) / wanted[0]
    return None


def one_lag(lag: Any, option: str) -> float:
    """As `to_days`, for one lag. A duration comes back as `Days`."""
    if isinstance(lag, Days):
        return lag
    days = to_days(lag, option)
    return float(days) if np.asarray(lag).dtype.kind in "fiu" else Days(days)


def to_days(lag: Any, option: str = "lag") -> Array:
    """Numbers as they are; timedeltas and strings such as "6h" as days."""
    values = np.asarray(lag, dtype=object if isinstance(lag, list | tuple) else None)
    if values.dtype.kind in "fiu":
        return values.astype(float)
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] not in ("Y", "M"):
        return values / np.timedelta64(1, "D")

    def one(value: Any) -> float:
        if isinstance(value, int | float | np.floating) or np.asarray(value).dtype.kind in "iu":
            return float(value)
        try:
            value = str(value) if isinstance(value, str) else value
            # pandas would read a bare "3" as nanoseconds.
            if not isinstance(value, str) or any(c.isalpha() or c == ":" for c in value):
                value = value[:-1] + "D" if str(value).endswith("d") else value
                return pd.Timedelta(value) / pd.Timedelta(days=1)
        except (ValueError, TypeError):
            pass
        raise ValueError(
            f"{option}={value!r} is not a duration. Give days as a number, a timedelta, "
            "or a string such as '6h' or '2D'."
        )

    return np.array([one(value) for value in values.ravel()], float).reshape(values.shape)
