"""Gaps, valid ranges and packing, against netCDF4's own reading of the same files."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import MODEL, gaussian

import xr_stslr
from xr_stslr import StslrWarning, Trend

PACKED = {"scale_factor": 0.1, "add_offset": 50.0}
FILES = {
    "default fill": ("f4", {}, [1, 9.969209968386869e36, 3]),
    "default fill of integers": ("i2", {}, [1, -32767, 3]),
    "default fill, packed": ("i2", PACKED, [1, -32767, 3]),
    "two missing values": ("f8", {"missing_value": np.array([-9.0, -8.0])}, [-9, 2, -8]),
    "range": ("f4", {"valid_range": np.float32([0.1, 2.7])}, [0.1, 2.7, 2.8]),
    "least": ("f8", {"valid_min": 0.0}, [-1, 0, 1]),
    "most, packed": ("i2", PACKED | {"valid_max": np.int16(7)}, [6, 7, 8]),
    "turned": ("i2", {"scale_factor": -0.3, "valid_range": np.int16([1, 7])}, [0, 1, 7]),
    "unsigned": ("i1", {"_Unsigned": "true", "scale_factor": 2.0}, [1, -56, 3]),
}


def write(path, kind, attrs, row):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("station", 2)
        file.createDimension("time", 3)
        for name in ("lon", "lat"):
            side = file.createVariable(name, "i4", ("station",))
            side.scale_factor = 1e-3
            side[:] = [10.5, 11.25]
        time = file.createVariable("time", "i2", ("time",))
        time.setncatts({"units": "Days after 2020-01-01", "scale_factor": 0.5})
        time[:] = [0, 1, 2]
        values = file.createVariable("v", kind, ("station", "time"))
        values.set_auto_maskandscale(False)
        values[:] = np.array([row, row], kind)
        values.setncatts(attrs)
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
@pytest.mark.parametrize("options", [None, {}, {"decode_cf": False}, {"chunks": {"time": 2}}])
@pytest.mark.parametrize("name", FILES)
def test_values_are_those_of_netcdf4(name, options, tmp_path):
    expected = write(tmp_path / "a.nc", *FILES[name])
    source = tmp_path / "a.nc" if options is None else xr.open_dataset(tmp_path / "a.nc", **options)
    ds = xr_stslr.from_cf(source)
    np.testing.assert_allclose(ds.v, expected, rtol=1e-6)
    assert ds.lon.values.tolist() == [10.5, 11.25] and ds.time.dt.day.values.tolist() == [1, 2, 3]
    ds.to_netcdf(tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        np.testing.assert_allclose(file["v"][:].filled(np.nan), expected, rtol=1e-6)
    if options is not None:
        filled = source.stslr.fill_gaps(MODEL)
        np.testing.assert_allclose(filled.prediction.where(~filled.filled), expected, rtol=1e-6)
        assert filled.lon.values.tolist() == [10.5, 11.25]


@pytest.mark.parametrize("key", ["missing_value", "_FillValue", "nodata", "nodatavals"])
@pytest.mark.parametrize("code", [-99.9, -3.4028235e38, "-9999"])
def test_a_code_in_another_precision(key, code):
    ds = gaussian().astype("f4")
    coded = ds.assign(z=ds.z.fillna(np.float32(code)).assign_attrs({key: code}))
    xr.testing.assert_equal(coded.stslr.fill_gaps(MODEL), ds.stslr.fill_gaps(MODEL))


def test_a_range_in_unpacked_units():
    ds = gaussian(gaps=0)
    attrs = {"scale_factor": 0.01, "valid_range": np.array([-50.0, 50.0])}
    ds["z"] = (ds.z * 100).astype("i2").assign_attrs(attrs)
    ds.z[0, 0] = 6000
    assert int(xr_stslr.from_cf(ds).z.isnull().sum()) == 1


def test_a_range_that_is_left_over_from_other_units():
    ds = gaussian()
    ds.z.attrs["valid_range"] = [200, 330]
    with pytest.warns(StslrWarning, match=r"outside its valid range, 200 to 330.*kept as they are"):
        np.testing.assert_array_equal(xr_stslr.from_cf(ds).z, ds.z)
    ds.z.attrs["valid_range"] = [-1, 330]
    with pytest.warns(StslrWarning, match="taken as gaps"):
        assert xr_stslr.from_cf(ds).z.min() >= -1


def test_covariates_are_read_as_readings_are():
    ds = gaussian().assign_coords(h=("station", np.arange(20.0) * 50, {"units": "m"}))
    fit = ds.stslr.fit(trend=Trend(covariates="h"))
    at = ds.isel(station=[3, 4]).drop_vars("z")
    expected = ds.stslr.predict(fit, at).prediction.values
    packed = at.assign_coords(
        h=("station", np.int16([300, -1]), {"scale_factor": 0.5, "nodata": -1})
    )
    with pytest.warns(StslrWarning, match="missing at 1 target"):
        found = ds.stslr.predict(fit, packed).prediction.values
    np.testing.assert_allclose(found[0], expected[0])
    assert np.isnan(found[1]).all()
    banded = at.assign_coords(h=at.h.variable.set_dims(("band", "station")))
    np.testing.assert_allclose(ds.stslr.predict(fit, banded).prediction, expected)
    with pytest.warns(StslrWarning, match="It is converted"):
        found = ds.stslr.predict(fit, at.assign_coords(h=(at.h / 1000).assign_attrs(units="km")))
    np.testing.assert_allclose(found.prediction, expected)
