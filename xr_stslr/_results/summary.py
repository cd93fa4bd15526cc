"""A fit as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap

from xr_stslr._covariance.model import kind_of, parameter_slots
from xr_stslr._covariance.names import title
from xr_stslr._data.record import squared
from xr_stslr._messages import count
from xr_stslr._results.fit import Fit

_HEADER = ("parameter", "estimate", "std. error", "unit")


def variance_unit(fit: Fit) -> str:
    """The unit of the fit's variances; empty if the data have none or are transformed."""
    return "" if fit.transform or fit._source.units == "1" else squared(fit._source.units)


def _facts(fit: Fit) -> list[tuple[str, str]]:
    source = fit._source
    trend = fit.trend
    sizes = f"{count(source.stations, 'station')} × {count(source.times, 'time')}"
    terms = ", ".join(trend.coefficients) or "none"
    if len(trend.coefficients) == 1:
        terms = f"constant, {trend.coefficients['1']:.4g}"
    elif trend.coefficients:
        terms += f" (R = {trend.r:.2f})"
    facts = [("data", f"{source.name}, {sizes}, {count(source.readings, 'reading')}")]
    if fit.transform:
        facts.append(
            ("transform", fit.transform + f", power {fit.power:g}" * (fit.transform == "boxcox"))
        )
    facts += [("trend", terms), ("method", fit.method)]
    if fit.log_likelihood is not None:
        facts.append(("likelihood", f"ln L = {fit.log_likelihood:,.1f}, AIC = {fit.aic:,.1f}"))
    return facts


def _number(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def _table(fit: Fit) -> list[tuple[str, ...]]:
    units = {
        "variance": variance_unit(fit),
        "length": fit._source.distance_unit,
        "timescale": fit._source.lag_unit,
    }
    rows: list[tuple[str, ...]] = []
    for name, (_, field) in parameter_slots(fit.model).items():
        error = "-" if math.isnan(fit.stderr[name]) else _number(fit.stderr[name], 2)
        error = "fixed" if name in fit._options.fixed else error
        unit = units.get(kind_of(field), "degrees" if field == "angle" else "")
        rows.append((name, _number(fit.params[name], 4), error, unit))
    return rows


def _remarks(fit: Fit) -> list[tuple[str, str]]:
    return [("Warning", text) for text in fit.warnings] + [("Note", text) for text in fit.notes]


def as_text(fit: Fit) -> str:
    rows = [_HEADER, *_table(fit)]
    width = max(len(row[0]) for row in rows)
    lines = [f"Fit of {title(fit.model)}", *(f"  {k:<11}{v}" for k, v in _facts(fit)), ""]
    lines += [f"  {a:<{width}} {b:>10} {c:>11}  {d}".rstrip() for a, b, c, d in rows]
    if remarks := _remarks(fit):
        lines += [
            "",
            *(
                textwrap.fill(f"{k}: {v}", 88, initial_indent="  ", subsequent_indent="    ")
                for k, v in remarks
            ),
        ]
    return "\n".join(lines)


def as_html(fit: Fit) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        sides = ("left", "right", "right", "left") if len(cells) == 4 else ("left", "left")
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align:{side};padding:2px 7px">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
        )

    table = '<table style="border-collapse:collapse;margin:8px 0">{}</table>'
    return "".join(
        [
            f'<div style="max-width:48em"><strong>Fit of {html.escape(title(fit.model))}</strong>',
            table.format("".join(row(fact, "td") for fact in _facts(fit))),
            table.format(row(_HEADER, "th") + "".join(row(cells, "td") for cells in _table(fit))),
            *(
                f'<p style="margin:4px 0"><em>{k}:</em> {html.escape(v)}</p>'
                for k, v in _remarks(fit)
            ),
            "</div>",
        ]
    )
