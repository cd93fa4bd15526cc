"""Cross-validation: predict each reading without it."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._data import geometry
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record
from xr_stslr._fit.fitting import refitted
from xr_stslr._fit.options import Neighbors
from xr_stslr._kriging import window as kriging
from xr_stslr._kriging.neighbourhoods import Neighbourhood
from xr_stslr._kriging.plan import KrigingPlan, krige
from xr_stslr._mean.basis import Basis
from xr_stslr._mean.extrapolation import beyond_period
from xr_stslr._mean.fitted import FittedTrend, estimate_trend, gather_moments, residuals
from xr_stslr._mean.left_out import LeftOutTrend, left_out_trend
from xr_stslr._messages import check_choice, check_count, warn
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import Slabs, chunked_like, column_windows
from xr_stslr._results.applying import Setting, naming_stations, read_with, transformed
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array
from xr_stslr._validation.scores import judged, scored

_FOLDS = 5


def cross_validate(
    data: Data,
    model: Model | Fit,
    *,
    by: str = "station",
    folds: int | None = None,
    refit: bool = False,
    var: Hashable | None = None,
    neighbors: Neighbors = None,
) -> xr.Dataset:
    """Predict each reading without it. A fit's trend is estimated again without it too.

    Parameters
    ----------
    by
        What is left out with a reading: its whole ``"station"`` (which tests maps), only the
        ``"observation"`` (gap filling), its ``"time"`` and all later ones (forecasts one step
        ahead), or the stations of its spatial ``"block"`` (maps far from stations).
    folds
        How many groups are left out in turn. By default stations, observations and times go one
        by one; blocks, and anything with `refit`, go in 5 groups. For ``"time"``, the record is
        cut into ``folds + 1`` periods, of which the first is only learnt from.
    refit
        Whether to fit the covariance again for each fold, as the `Fit` was made.
    model, var, neighbors
        As in `predict`.

    Returns
    -------
    xarray.Dataset
        ``observed``, ``prediction``, ``variance``, ``error`` (prediction less observed) and
        ``z_score`` on the data's dimensions, and the scores ``rmse``, ``mae``, ``bias``,
        ``correlation``, ``crps`` and ``coverage`` (of 95% intervals). Lazy for dask input, except
        that estimates for folds are computed at once.
    """
    record, setting = read_with(data, model, var)
    return validate(record, model, setting, by, folds, refit, neighbors)


def validate(
    record: Record,
    model: Model | Fit,
    setting: Setting,
    by: str,
    folds: int | None,
    refit: bool,
    neighbors: Neighbors,
) -> xr.Dataset:
    check_choice("by", by, ("station", "observation", "time", "block"))
    if refit and not isinstance(model, Fit):
        raise TypeError(
            "refit=True repeats a fit, so it needs a Fit. Make one with ds.stslr.fit(model=model)."
        )
    available = {"time": len(record.clock) - 1, "observation": record.values.size - 1}.get(
        by, len(record.sites) - 1
    )
    if available < 1:
        raise ValueError(f"Leaving out by {by!r} needs at least two of them. Use a larger record.")
    if folds is None and not refit and by != "block":
        mean, variance = _one_by_one(transformed(record, setting.transform), setting, by, neighbors)
        fields = judged(record.values, mean, variance, setting)
    else:
        most = available + (by != "time")
        number = (
            min(_FOLDS, most) if folds is None else check_count("folds", folds, 1 + (by != "time"))
        )
        if number > most:
            raise ValueError(
                f"folds={folds} is more than this record allows by {by!r}; the most is {most}."
            )
        fields = _by_folds(record, model if refit else None, setting, by, number, neighbors)  # type: ignore[arg-type]
    return record.as_given(scored(record, fields).assign_attrs(by=by))


def _one_by_one(record: Record, setting: Setting, by: str, neighbors: Neighbors) -> tuple[Any, Any]:
    """Means and variances in closed form, from one factorisation for each patch and block."""
    kriger = KrigingPlan.of(record, setting, neighbors)
    length = len(record.clock)
    neighbourhoods = (
        [] if kriger.neighbourhoods is None else [kriger.neighbourhoods[by != "station"]]
    )
    trend = None
    columns = []
    if setting.trend is not None and setting.trend.coefficients:
        trend = left_out_trend(record, setting.trend, by)
        columns = setting.trend._basis.columns(record)
    most = min(kriger.times_per_task(neighbourhoods), -(-length // 4)) if neighbourhoods else length
    spans = graph.even_spans(length, most, neighbourhoods[0].block if neighbourhoods else 1)
    slabs = Slabs(record.values)
    this = graph.shared(kriger)
    neighbourhood = graph.shared(neighbourhoods[0] if neighbourhoods else None)
    windows = column_windows(columns, slabs.edges)
    nodes = []
    for start, stop in spans:
        first, last = kriger.span(neighbourhoods, start, stop)
        arrays = slabs.window(first, last), *windows(first, last)
        nodes.append(
            graph.task(
                _leave_out,
                this,
                neighbourhood,
                trend,
                by,
                first,
                start,
                stop,
                *arrays,
                alone=not neighbourhoods,
            )
        )
    axes = [[(0, len(record.sites))], spans, [(0, 2)]]
    result = graph.assemble(nodes, axes, lazy=record.lazy, label="cross-validation")
    return result[..., 0], result[..., 1]


def _leave_out(
    kriger: KrigingPlan,
    neighbourhood: Neighbourhood | None,
    trend: LeftOutTrend | None,
    by: str,
    first: int,
    start: int,
    stop: int,
    *arrays: Array,
) -> Array:
    with naming_stations(kriger.stations):
        found = kriging.leave_out(
            kriger.window(first, *arrays), neighbourhood, by, start, stop, len(arrays)
        )
    values, *columns = (a[:, start - first : stop - first] if a.shape[1] > 1 else a for a in arrays)
    error = found[..., 0] - (
        0 if trend is None else trend.share(found[..., 1:-1], start, values, columns)
    )
    return np.stack([values - error, found[..., -1]], axis=-1)


def _fold_numbers(record: Record, by: str, folds: int) -> Any:
    """Each reading's fold, in a shape that broadcasts to the record's; −1 is never left out."""
    positions = record.sites.positions
    (n, length) = record.values.shape
    if by == "time":
        return (np.arange(length) * (folds + 1) // length - 1)[None, :]
    number = np.empty((n, 1), int)
    if by == "block":
        for k, block in enumerate(geometry.clusters(positions, number=folds)):
            number[block] = k
        return number
    # Dealt out in an order that follows space, so that each fold is spread over the network.
    number[np.concatenate(geometry.clusters(positions, 1))] = np.arange(n)[:, None]
    if by == "station":
        return number % folds
    steps = np.arange(length)[None, :]
    if record.lazy:
        steps = chunked_like(steps, record.values)
    return (number + steps * (n if folds > length else 1)) % folds


def _by_folds(
    record: Record, fit: Fit | None, setting: Setting, by: str, folds: int, neighbors: Neighbors
) -> dict[str, Any]:
    numbers = _fold_numbers(record, by, folds)
    result = dict[str, Any]()
    doubt = None
    with graph.progress_bar("cross-validation", "folds", folds) as bar:
        for fold in range(folds):
            learnt = numbers < fold if by == "time" else numbers != fold
            training = dataclasses.replace(record, values=np.where(learnt, record.values, np.nan))
            try:
                known = _setting_from(training, fit, setting)
            except ValueError as error:
                raise ValueError(
                    f"What fold {fold + 1} of {folds} learns from is not enough; "
                    f"{'fewer' if by == 'time' else 'more'} folds= give it more of the record. "
                    f"Of that part alone: {error}"
                ) from None
            if by == "time" and known.trend is not None:
                doubt = doubt or _overrun(known.trend, record, numbers[0], fold)
            fields = judged(
                record.values,
                *_fold(record, training, known, by, numbers == fold, neighbors),
                known,
            )
            result = {
                n: np.where(numbers == fold, v, result.get(n, np.nan)) for n, v in fields.items()
            }
            bar.update()
    if doubt:
        warn(f"{doubt} Without folds= and refit=, it is estimated again at every step.")
    return result


def _overrun(trend: FittedTrend, record: Record, numbers: Array, fold: int) -> str | None:
    """What to say if a fold's trend does not carry from the earlier times to its own."""
    learnt = Basis.of(trend._basis.trend, record.sites, record.clock[numbers < fold])
    message = beyond_period(learnt, record.clock, record.clock.days[numbers == fold])
    return message and f"In fold {fold + 1}: {message}"


def _setting_from(training: Record, fit: Fit | None, setting: Setting) -> Setting:
    """The setting as the training data alone give it."""
    if fit is not None:
        return Setting.of(refitted(fit, training), training.sites, training.clock.unit)
    if setting.trend is None or (terms := setting.trend.terms) is None:
        return setting
    training = transformed(training, setting.transform)
    node = gather_moments(training, Basis.of(terms, training.sites, training.clock))
    (found,) = graph.compute(node, lazy=training.lazy, label=None)
    return dataclasses.replace(
        setting, trend=estimate_trend(found, terms, training.sites, training.clock)[0]
    )


def _fold(
    record: Record, training: Record, setting: Setting, by: str, tested: Any, neighbors: Neighbors
) -> tuple[Any, Any]:
    """Means and variances, on the transformed scale, that hold where `tested` is set."""
    whole = transformed(record, setting.transform)
    left = residuals(whole, setting.trend)
    if by == "time":  # the period's own earlier readings are known by then, but not to the trend
        level = (
            None if setting.trend is None else dataclasses.replace(setting.trend, coefficients={})
        )
        about = dataclasses.replace(whole, values=left), dataclasses.replace(setting, trend=level)
        mean, variance = _one_by_one(*about, by, neighbors)
        return whole.values - left + mean, variance
    rows = np.arange(len(record.sites)) if by == "observation" else np.flatnonzero(tested[:, 0])
    if by != "observation":
        training = training.select(~tested[:, 0])
    values = residuals(transformed(training, setting.transform), setting.trend)
    station_of = rows if by == "observation" else np.full(len(rows), -1)
    kriged = krige(
        training,
        values,
        setting,
        record.sites[rows],
        record.clock.days,
        neighbors=neighbors,
        station_of=station_of,
    )
    kriged = kriged[np.minimum(np.searchsorted(rows, np.arange(len(record.sites))), len(rows) - 1)]
    mean = whole.values - left + kriged[..., 0]
    return mean, kriged[..., 1] + 0 * mean
