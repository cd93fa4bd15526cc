"""The picture of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy
import xarray as xr

from xr_stslr._data import axes
from xr_stslr._data.record import read_stations
from xr_stslr._data.space import unwrapped
from xr_stslr._results.figures import axis_label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_validation(data: xr.Dataset) -> Figure:
    """Draw the result of `cross_validate`: observed against predicted, calibration, and a map.

    Needs matplotlib.

    Examples
    --------
    >>> ds = xr_stslr.datasets.ozone_midwest().isel(time=slice(5))
    >>> check = ds.stslr.cross_validate(xr_stslr.STSLR(300, 350, 5) + xr_stslr.Noise(20))
    >>> check.stslr.plot_validation().savefig("validation.png")
    """
    if not isinstance(data, xr.Dataset) or not {"observed", "z_score", "rmse"} <= {*data.data_vars}:
        raise ValueError("plot_validation takes the result of ds.stslr.cross_validate(fit).")
    data = data.compute()
    unit = data.error.attrs.get("units", "1")
    heading = f"Left out by {data.attrs.get('by', 'fold')}: RMSE {float(data.rmse):.3g}"
    if unit not in ("", "1"):
        heading += f" {unit}"
    figure, (scatter, calibration, on_map) = new_figure(1, 3, heading)
    _observed_against_predicted(figure, scatter, data, unit)
    _calibration(calibration, data)
    _error_map(figure, on_map, data, unit)
    return figure


def _observed_against_predicted(figure: Figure, scatter: Axes, data: xr.Dataset, unit: str) -> None:
    kept = data.z_score.notnull().values
    observed = data.observed.values[kept]
    predicted = data.prediction.values[kept]
    ends = [min(observed.min(), predicted.min()), max(observed.max(), predicted.max())]
    cells = scatter.hexbin(
        predicted,
        observed,
        gridsize=45,
        bins="log",
        mincnt=1,
        extent=(ends[0], ends[1], ends[0], ends[1]),
        linewidths=0.1,
    )
    ticks = [m * 10**k for k in range(10) for m in (1, 2, 5)]
    if np.asarray(cells.get_array()).max() >= 100:
        ticks = ticks[::3]
    figure.colorbar(cells, label="readings", ticks=ticks, format="{x:,.0f}").minorticks_off()
    scatter.plot(ends, ends, color="C3", lw=1)
    names = [
        axis_label(data[n].attrs.get("long_name", n), unit) for n in ("prediction", "observed")
    ]
    scatter.set(
        title=f"Correlation {float(data.correlation):.2f}", xlabel=names[0], ylabel=names[1]
    )


def _calibration(calibration: Axes, data: xr.Dataset) -> None:
    kept = data.z_score.notnull().values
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


def _error_map(figure: Figure, on_map: Axes, data: xr.Dataset, unit: str) -> None:
    sites = read_stations(data)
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
    figure.colorbar(dots, label=axis_label("RMSE", unit))
    if sites.space.geographic:
        on_map.set(xlabel="longitude [°]", ylabel="latitude [°]")
        on_map.set_aspect(1 / max(np.cos(np.radians(np.nanmean(sites.y))), 0.2), "datalim")
    else:
        on_map.set(
            xlabel=axis_label("x", sites.space.unit), ylabel=axis_label("y", sites.space.unit)
        )
        on_map.set_aspect(1, "datalim")
    on_map.set_title("Error by station")
