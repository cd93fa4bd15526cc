"""Covariates sampled from rasters."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import scipy.interpolate
import shapely
import xarray as xr
from support import gaussian

from xr_stslr import StslrWarning, Trend, assign_covariates

TIMES = pd.date_range("2021-01-01", periods=12)


def raster(lon=None, lat=None):
    lon = np.arange(-5.0, 6) if lon is None else np.array(lon, float)
    lat = np.arange(55.0, 44, -1) if lat is None else np.array(lat, float)
    values = np.random.default_rng(0).uniform(0, 100, (len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="h", attrs={"units": "m"})


def points(lon, lat):
    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(lon, lat), crs=4326)


def stations():
    ds = gaussian(n=10, times=10)
    lon, lat = ds.x.values / 70 - 3.5, ds.y.values / 70 + 46
    return ds.drop_vars(["x", "y"]).assign_coords(lon=("station", lon), lat=("station", lat))


def bilinear(layer, x, y):
    centres = [layer[dim].values for dim in layer.dims]
    return scipy.interpolate.RegularGridInterpolator(centres, layer.values)((y, x))


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r,
        lambda r: r.T[::-1, ::-1].to_dataset(),
        lambda r: r.assign_coords(lon=r.lon % 360),
        lambda r: r.assign_coords(lon=r.lon % 360).sortby("lon"),
        lambda r: {"h": r.rename(None).expand_dims(band=[1]).chunk(3)},
    ],
)
def test_equal_to_scipy(change):
    ds = stations()
    found = ds.stslr.assign_covariates(change(raster()))
    np.testing.assert_allclose(found.coords["h"], bilinear(raster(), ds.lon, ds.lat))
    assert found.h.attrs == {"units": "m"} and "h" not in ds
    xr.testing.assert_identical(ds.z.stslr.assign_covariates(change(raster())).h, found.h)


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": True}, {"chunks": 4}])
def test_a_packed_file_in_another_crs(options, tmp_path):
    ds = stations()
    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(ds.lon, ds.lat)
    layer = raster(np.arange(30, 42) * 1e5, np.arange(36, 23, -1) * 1e5).rename(lon="x", lat="y")
    layer = layer.round().astype("i2")
    stored = layer.assign_attrs(scale_factor=0.5, add_offset=10.0, _FillValue=-99).copy()
    stored.loc[stored.sel(x=x[0], y=y[0], method="nearest").coords] = -99
    stored.rio.write_crs(3035).rio.to_raster(tmp_path / "h.tif")
    with (
        rioxarray.open_rasterio(tmp_path / "h.tif", **options) as opened,
        pytest.warns(StslrWarning, match="'s000'.*0 off it"),
    ):
        found = ds.stslr.assign_covariates({"h": opened}).h
    expected = bilinear(layer.where(stored != -99), x, y) / 2 + 10
    clear = np.isfinite(expected)
    np.testing.assert_allclose(found[clear], expected[clear], rtol=1e-6)
    assert np.isnan(found[0]) and clear.sum() > 5


def test_edges_and_nodata():
    layer = raster([0, 1], [0, 1]).copy(data=[[1, 2], [4, -9]]).assign_attrs(nodata=-9)
    table = points([-0.5, -0.3, 0.25, 0.9, 1.6], [-0.5, 0.5, 0.25, 0.9, 0]).set_axis([*"abcde"])
    with pytest.warns(StslrWarning, match=r"2 places of 5 \('d', 'e'\): 1 off it") as caught:
        found = assign_covariates(table, {"h": layer, "g": layer})
    np.testing.assert_allclose(found.h, [1, 2.5, (9 + 3 * 2 + 3 * 4) / 15, np.nan, np.nan])
    assert len(caught) == 1 and found.crs == 4326 and "h" not in table


def test_the_seam_of_a_global_raster():
    layer = raster(np.arange(0, 360, 10))
    found = assign_covariates(points([-2.5, 180], [50, 50]), layer).h
    row = layer.sel(lat=50).values
    np.testing.assert_allclose(found, [0.75 * row[0] + 0.25 * row[-1], row[18]])


def test_a_regional_raster_across_the_meridian_does_not_reach_round_the_globe():
    layer = raster().assign_coords(lon=raster().lon % 360).sortby("lon")
    with pytest.raises(ValueError, match="Every place is off"):
        assign_covariates(points([90], [50]), layer)


def test_only_the_chunks_around_the_places_are_read():
    read = []

    def note(block):
        read.append(block.shape)
        return block

    layer = raster().chunk(3)
    layer.data = layer.data.map_blocks(note, meta=np.empty((0, 0)))
    assign_covariates(points([-4.5, 4.5], [54.5, 45.5]), layer)
    assert len(read) == 2


def test_times(no_compute):
    ds = stations().isel(time=[3, 1, 2])
    layer = (raster() + xr.DataArray(np.arange(12), {"day": TIMES})).rename("h")
    expected = bilinear(raster(), ds.lon, ds.lat)[:, None] + [3, 1, 2]
    np.testing.assert_allclose(ds.stslr.assign_covariates(layer).data_vars["h"], expected)
    with no_compute():
        lazy = ds.stslr.assign_covariates(layer.chunk(4))
    np.testing.assert_allclose(lazy.h, expected)
    np.testing.assert_allclose(ds.isel(time=0).stslr.assign_covariates(layer).h, expected[:, 0])
    with pytest.warns(StslrWarning, match="lacks 1 time of 3, such as 2021-01-02"):
        found = ds.stslr.assign_covariates(layer.isel(day=slice(2, None)))
    np.testing.assert_allclose(found.h, expected * [1, np.nan, 1])
    with pytest.raises(ValueError, match="none of the data's times"):
        ds.stslr.assign_covariates(layer.isel(day=[9]))
    with pytest.raises(ValueError, match="this GeoDataFrame has no axis"):
        assign_covariates(points([0], [50]), layer)


@pytest.mark.parametrize("lazy", [False, True])
def test_fit_and_predict(lazy, tmp_path):
    noise = np.random.default_rng(1).normal(size=(12, 11, 11))
    rasters = raster().to_dataset().assign(w=(("time", "lat", "lon"), noise), time=TIMES)
    rasters = rasters.chunk(time=6) if lazy else rasters
    ds = stations().stslr.assign_covariates(rasters)
    ds["z"] = ds.z + ds.h + 20 * ds.w.compute()
    cells = ds.stslr.grid(spacing=150, bounds=shapely.Point(0, 49.5).buffer(3), crs=4326)
    cells = cells.stslr.assign_covariates(rasters)
    assert cells.w.dims == ("time", "y", "x") and cells.h.rio.crs == 4326
    cells.to_netcdf(tmp_path / "cells.nc")
    with warnings.catch_warnings(action="ignore", category=StslrWarning):  # of so small a record
        fit = ds.stslr.fit("z", trend=Trend(covariates=["h", "w"]))
        maps = ds.stslr.predict(fit, cells).prediction
    assert (maps.notnull() == cells.inside).all() and maps.sizes["time"] == 12
    assert abs(maps - cells.h - 20 * cells.w).max() < 5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (raster().rename(None), "has no name"),
        (raster().rename("lat2").expand_dims(band=3), "3 layers along 'band'"),
        (raster().rename(lon="x", lat="y"), "cannot be related"),
        (raster().rename(lon="a", lat="b"), "no x and y axes"),
        (raster([100, 101]), "Every place is off"),
        (raster([0]), "two or more cells"),
        ({"lon": raster()}, "needed for the places"),
        ({"h": "h.tif"}, "open_rasterio"),
        ("h.tif", "open_rasterio"),
        ({}, "holds no raster"),
    ],
)
def test_bad_rasters(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stations().stslr.assign_covariates(given)
