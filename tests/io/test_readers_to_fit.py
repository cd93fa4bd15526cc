"""What the readers return, and xvec cubes, go to the accessor as they are."""

import geopandas as gpd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_stslr


@pytest.fixture(scope="module")
def sample():
    ds = xr_stslr.datasets.ozone_midwest()
    return ds.isel(station=ds.ozone.notnull().all("time")).sortby("station")


def test_a_saved_record_gives_the_same_variogram(sample, tmp_path):
    sample.ozone.to_dataframe().to_csv(tmp_path / "ozone.csv", sep=";", decimal=",")
    ds = xr_stslr.read_csv(tmp_path / "ozone.csv")
    assert_allclose(ds.stslr.variogram().gamma, sample.stslr.variogram().gamma, rtol=1e-5)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3435"])  # degrees, and US survey feet
def test_xvec_cubes_work_with_their_crs(sample, crs):
    pytest.importorskip("xvec")
    points = gpd.points_from_xy(sample.lon, sample.lat, crs=4326).to_crs(crs)
    coords = {"geometry": points.to_numpy(), "time": sample.time.values}
    values = sample.ozone.transpose("station", "time").values
    cube = xr.Dataset({"ozone": (("geometry", "time"), values)}, coords)
    cube = cube.xvec.set_geom_indexes("geometry", crs=crs)
    expected = sample.stslr.spatial_variogram(bins=[0, 100, 2000])
    for data in (cube, xr_stslr.from_cf(cube)):
        found = data.stslr.spatial_variogram(bins=[0, 100, 2000])
        assert_allclose(found.mean_distance, expected.mean_distance, rtol=0.01)
        assert_allclose(found.gamma, expected.gamma, rtol=0.01)


def test_the_accessor_sends_a_ragged_dataset_to_from_cf(sample):
    stacked = sample.ozone.transpose("station", "time").stack(obs=["station", "time"])
    counts = [sample.sizes["time"]] * sample.sizes["station"]
    ragged = sample.drop_dims("time").assign(
        size=("station", counts, {"sample_dimension": "obs"}),
        ozone=("obs", stacked.values),
        time=("obs", stacked.time.values),
    )
    with pytest.raises(ValueError, match="from_cf"):
        ragged.stslr.fit()
    xr.testing.assert_equal(xr_stslr.from_cf(ragged).ozone, sample.ozone.transpose("station", ...))
