import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_stslr import StslrWarning
from xr_stslr._io import assign_stations


@pytest.fixture
def ds():
    coords = {"site": ["07005", "07015"], "time": pd.date_range("2024-01-01", periods=3)}
    return xr.Dataset({"t": (("time", "site"), np.arange(6.0).reshape(3, 2))}, coords)


@pytest.fixture
def gdf():
    columns = {"wmo": [7015, 7020, 7005], "altitude": [47, 6, 69], "name": ["L", "H", "A"]}
    return gpd.GeoDataFrame(
        columns, geometry=gpd.points_from_xy([3, -2, 2], [51, 49, 50], crs=4326)
    )


def test_positions_and_attributes_join_by_id(ds, gdf, tmp_path):
    placed = assign_stations(ds, gdf)
    assert_array_equal(placed.lon, [2, 3])
    assert_array_equal(placed.altitude, [69, 47])
    assert list(placed.coords["name"].values) == ["A", "L"]
    assert placed.lon.dims == ("site",)
    assert "lon" not in ds.coords
    placed.to_netcdf(tmp_path / "out.nc")
    for table, on in [(gdf, "WMO"), (gdf.set_index("wmo"), "wmo"), (gdf.set_index("wmo"), None)]:
        xr.testing.assert_identical(assign_stations(ds, table, on=on), placed)
    unnamed = gdf.set_index("wmo").rename_axis(None)
    xr.testing.assert_identical(assign_stations(ds, unnamed), placed)


def test_dataarray_stays_lazy_and_keeps_its_name(ds, gdf):
    for name in ("t", None):
        placed = assign_stations(ds.t.rename(name).chunk(), gdf)
        assert placed.name == name
        assert placed.chunks is not None
        assert_array_equal(placed.lat, [50, 51])


def test_new_positions_replace_the_old(ds, gdf):
    projected = gdf.to_crs(2154)
    placed = assign_stations(assign_stations(ds, gdf), projected)
    assert "lon" not in placed.coords
    assert_array_equal(placed.x, projected.geometry.x[[2, 0]])
    assert "Lambert-93" in placed.spatial_ref.attrs["crs_wkt"]


def test_stations_that_are_not_listed_keep_what_they_had(ds, gdf):
    with pytest.warns(StslrWarning, match="lacks 1 station of 2: '07005'"):
        assert_array_equal(assign_stations(ds, gdf[:1]).lon, [np.nan, 3])
    with pytest.warns(StslrWarning, match="lacks 1 station"):
        placed = assign_stations(assign_stations(ds, gdf), gdf[:1].to_crs(2154).assign(altitude=1))
    assert_allclose(placed.x, gdf.to_crs(2154).geometry.x[[2, 0]])
    assert_array_equal(placed.altitude, [69, 1])


def test_attributes_alone_leave_the_positions(ds, gdf):
    placed = assign_stations(
        assign_stations(ds, gdf), pd.DataFrame({"id": [7005, 7015], "t": [1, 2]})
    )
    assert_array_equal(placed.lon, [2, 3])
    assert_array_equal(placed.t_, [1, 2])
    assert_array_equal(placed.t, ds.t)


def test_row_numbers_are_not_taken_for_ids(ds, gdf):
    with pytest.raises(ValueError, match="None of the station ids"):
        assign_stations(ds.assign_coords(site=[1, 2]), gdf)
    with pytest.raises(ValueError, match="on='code' is not a column"):
        assign_stations(ds, gdf, on="code")
