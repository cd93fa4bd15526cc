"""Pictures of a fit and of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from xr_stslr._covariance.model import anisotropy_of, distance_scale, kernel_of, semivariance
from xr_stslr._covariance.names import title
from xr_stslr._data import axes
from xr_stslr._data.record import read_stations
from xr_stslr._data.space import unwrapped
from xr_stslr._results.fit import Fit
from xr_stslr._results.summary import variance_unit
from xr_stslr._types import Array
from xr_stslr._variogram.semivariances import SECTORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _figure(rows: int, columns: int, heading: str) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    figure, panels = plt.subplots(
        rows, columns, figsize=(4.6 * columns, 3.5 * rows + 0.4), layout="constrained"
    )
    figure.suptitle(_literal(heading))
    return figure, panels.ravel()


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _label(name: str, unit: str) -> str:
    return _literal(name if unit in ("", "1") else f"{name} [{unit.replace('^2', '²')}]")


def _expected(
    fit: Fit, distance: Array, lag: Array, same: Any, azimuth: float | None = None
) -> Array:
    """The model's variogram in one direction, or averaged over all."""
    directions = [azimuth] if azimuth is not None or not anisotropy_of(fit.model) else SECTORS
    scales = [distance_scale(fit.model, direction) for direction in directions]
    return np.mean(
        [semivariance(fit.model, distance * s, lag, np.asarray(same)) for s in scales], axis=0
    )


def plot_fit(fit: Fit, *, surface: bool) -> Figure:
    source = fit._source
    name = f"{fit.transform}({source.name})" if fit.transform else source.name
    figure, panels = _figure(1 + surface, 2, f"{name}: {title(fit.model)}")
    hours = source.lag_unit == "days" and fit.temporal_variogram.lag.values[-1] < 3
    per_lag = 24 if hours else 1
    labels = (
        _label("distance", source.distance_unit),
        _label("time lag", "hours" if hours else source.lag_unit),
        _label("semivariance", variance_unit(fit)),
    )
    spatial = fit.spatial_variogram
    temporal = fit.temporal_variogram
    zero = np.zeros(())
    distance = np.linspace(0, 1, 200) ** 2 * float(spatial.upper_edge[-1])
    lag = np.linspace(1e-6, 1, 200) ** 2 * float(temporal.lag[-1])

    if "azimuth" in spatial.dims:
        for k, azimuth in enumerate(spatial.azimuth.values):
            part = spatial.isel(azimuth=k)
            panels[0].plot(part.mean_distance, part.gamma, "o", ms=3, color=f"C{k}")
            panels[0].plot(
                distance,
                _expected(fit, distance, zero, False, azimuth),
                color=f"C{k}",
                label=f"{azimuth:g}°",
            )
        panels[0].legend(title="azimuth", ncols=3, fontsize="small", loc="best")
    else:
        panels[0].plot(spatial.mean_distance, spatial.gamma, "o", ms=4, color="C0")
        panels[0].plot(distance, _expected(fit, distance, zero, False), color="C1")
    panels[1].plot(
        per_lag * temporal.mean_lag,
        temporal.gamma,
        "o",
        ms=4 if len(temporal.lag) < 50 else 2.5,
        color="C0",
        label="residuals",
    )
    panels[1].plot(per_lag * lag, _expected(fit, zero, lag, True), color="C1", label="model")
    top = 1.08 * max(panel.dataLim.y1 for panel in panels[:2])
    if (sill := kernel_of(fit.model).sill) < 1.3 * top:
        top = max(top, 1.08 * sill)
        for panel in panels[:2]:
            panel.axhline(
                sill, color="0.5", ls=":", lw=1, label="sill" if panel is panels[1] else None
            )
    panels[1].legend(loc="lower right")
    for panel, heading, across in zip(panels, ("In space", "In time"), labels, strict=False):
        panel.set(title=heading, xlabel=across, ylabel=labels[2], xlim=(0, None), ylim=(0, top))
    if surface:
        _surfaces(figure, panels[2:], fit, labels, per_lag)
    return figure


def _surfaces(
    figure: Any, panels: Any, fit: Fit, labels: tuple[str, str, str], per_lag: int
) -> None:
    """The joint variogram beside the model's, cell for cell and on one colour scale."""
    joint = fit.variogram
    step = float(fit.temporal_variogram.lag[0])
    bins = fit.spatial_variogram
    lags = np.arange(8) * step if joint is None else joint.lag.values
    grids = [None, _expected(fit, bins.distance.values, lags[:, None], False)]
    if joint is not None:
        joint = joint.isel(distance=slice(1, None))
        over = [dim for dim in joint.dims if dim == "azimuth"]
        pairs = joint.pairs.sum(over)
        grids[0] = ((joint.gamma * joint.pairs).sum(over) / pairs.where(pairs > 0)).values
    edges = (
        np.r_[bins.lower_edge[0], bins.upper_edge],
        per_lag * (np.r_[lags, lags[-1] + step] - step / 2),
    )
    top = max(np.nanmax(grid) for grid in grids if grid is not None)
    for panel, heading, grid in zip(panels, ("Residuals", "Model"), grids, strict=True):
        panel.set(title=heading, xlabel=labels[0], ylabel=labels[1])
        if grid is None:
            panel.text(
                0.5,
                0.5,
                "For a record this large,\nfit with method='surface'.",
                ha="center",
                va="center",
            )
        else:
            mesh = panel.pcolormesh(*edges, grid, vmin=0, vmax=top)
    figure.colorbar(mesh, ax=panels, label=labels[2])


def plot_validation(data: xr.Dataset) -> Figure:
    """Draw the result of `cross_validate`: observed against predicted, calibration, and a map.

    Needs matplotlib.
    """
    if not isinstance(data, xr.Dataset) or not {"observed", "z_score", "rmse"} <= {*data.data_vars}:
        raise ValueError("plot_validation takes the result of ds.stslr.cross_validate(fit).")
    data, sites = data.compute(), read_stations(data)
    unit = data.error.attrs.get("units", "1")
    kept = data.z_score.notnull().values
    rmse = f"{float(data.rmse):.3g} {unit * (unit != '1')}".strip()
    heading = f"Left out by {data.attrs.get('by', 'fold')}: RMSE {rmse}"
    figure, (scatter, calibration, on_map) = _figure(1, 3, heading)

    observed = data.observed.values[kept]
    predicted = data.prediction.values[kept]
    ends = [min(observed.min(), predicted.min()), max(observed.max(), predicted.max())]
    cells = scatter.hexbin(
        predicted, observed, gridsize=45, bins="log", mincnt=1, extent=ends * 2, linewidths=0.1
    )
    ticks = [m * 10**k for k in range(10) for m in (1, 2, 5)]
    ticks = ticks[:: 3 if cells.norm.vmax >= 100 else 1]
    figure.colorbar(cells, label="readings", ticks=ticks, format="{x:,.0f}").minorticks_off()
    scatter.plot(ends, ends, color="C3", lw=1)
    names = [_label(data[n].attrs.get("long_name", n), unit) for n in ("prediction", "observed")]
    scatter.set(
        title=f"Correlation {float(data.correlation):.2f}", xlabel=names[0], ylabel=names[1]
    )

    stated = np.linspace(0, 100, 101)
    levels = np.sort(100 * scipy.special.erf(np.abs(data.z_score.values[kept]) / np.sqrt(2)))
    calibration.plot([0, 100], [0, 100], color="0.5", ls=":", label="ideal")
    calibration.plot(
        stated, 100 * np.searchsorted(levels, stated, "right") / len(levels), label="found"
    )
    calibration.legend(loc="lower right")
    calibration.set(
        title=f"95% intervals cover {float(data.coverage):.1%}",
        xlabel="stated interval [%]",
        ylabel="readings inside [%]",
        xlim=(0, 100),
        ylim=(0, 100),
    )

    station, _ = axes.find_layout(data)
    errors = np.sqrt(
        (data.error**2).mean([dim for dim in data.error.dims if dim != station])
    ).values
    order = np.argsort(errors)
    scale = sites.space.km or 1.0
    x = unwrapped(sites.x) if sites.space.geographic else sites.x * scale
    dots = on_map.scatter(
        x[order],
        sites.y[order] * scale,
        c=errors[order],
        s=np.clip(4000 / len(x), 4, 40),
        cmap="magma_r",
        edgecolors="0.4",
        linewidths=0.3,
    )
    figure.colorbar(dots, label=_label("RMSE", unit))
    if sites.space.geographic:
        on_map.set(xlabel="longitude [°]", ylabel="latitude [°]")
        on_map.set_aspect(1 / max(np.cos(np.radians(np.nanmean(sites.y))), 0.2), "datalim")
    else:
        on_map.set(xlabel=_label("x", sites.space.unit), ylabel=_label("y", sites.space.unit))
        on_map.set_aspect(1, "datalim")
    on_map.set_title("Error by station")
    return figure
