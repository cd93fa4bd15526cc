"""The ``.stslr`` accessor: each operation, with the Dataset or DataArray as its first argument."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xr_stslr import _io
from xr_stslr._data import grids, inspection
from xr_stslr._fit import comparison, fitting
from xr_stslr._kriging import interpolation, prediction
from xr_stslr._likelihood import likelihood
from xr_stslr._mean import detrending
from xr_stslr._results import covariance_grid, validation_plot
from xr_stslr._simulation import simulation
from xr_stslr._validation import validation
from xr_stslr._variogram import variograms

P = ParamSpec("P")
R = TypeVar("R")


def _method(function: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    """The function as a method, so that the two share one signature and one docstring."""

    @functools.wraps(function)
    def method(self: StslrAccessor, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_dataset_accessor("stslr")
@xr.register_dataarray_accessor("stslr")
class StslrAccessor:
    """Space-time geostatistics for a record on a station dimension and a time dimension."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    describe = _method(inspection.describe)
    set_axes = _method(inspection.set_axes)
    stations = _method(inspection.stations)
    assign_stations = _method(_io.assign_stations)
    detrend = _method(detrending.detrend)
    spatial_variogram = _method(variograms.spatial_variogram)
    temporal_variogram = _method(variograms.temporal_variogram)
    variogram = _method(variograms.variogram)
    fit = _method(fitting.fit)
    covariance = _method(covariance_grid.covariance)
    log_likelihood = _method(likelihood.log_likelihood)
    compare = _method(comparison.compare)
    get_fit = _method(comparison.get_fit)
    grid = _method(grids.grid)
    predict = _method(prediction.predict)
    fill_gaps = _method(prediction.fill_gaps)
    cross_validate = _method(validation.cross_validate)
    plot_validation = _method(validation_plot.plot_validation)
    interpolate = _method(interpolation.interpolate)
    simulate = _method(simulation.simulate)
