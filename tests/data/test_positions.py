"""Coordinate systems, grid mappings, units of positions, and the identity of stations."""

import dataclasses

import geopandas
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from support import MODEL, gaussian

import xr_stslr
from xr_stslr import StslrWarning
from xr_stslr._data.units import days_per, km_per, same_units

ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


def geographic(lon=15.0, lat=49.5):
    ds = gaussian()
    return ds.drop_vars(["x", "y"]).assign_coords(
        lon=("station", lon + (ds.x.values - 250) / 110),
        lat=("station", lat + (ds.y.values - 250) / 200),
    )


def projected(ds, crs, units=None, factor=1.0):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(
        ds.lon.values, ds.lat.values
    )
    attrs = {"units": units} if units else {}
    sides = {"x": ("station", x * factor, attrs), "y": ("station", y * factor, dict(attrs))}
    return ds.drop_vars(["lon", "lat"]).assign_coords(sides)


def lonlat_of(ds):
    points = ds.stslr.stations().to_crs(4326).geometry
    return np.array([points.x, points.y])


@pytest.mark.parametrize(
    ("crs", "where", "distances"),
    [
        (3857, (15, 60), "chords"),
        (4087, (15, 50), "chords"),
        (3413, (-45, 50), "chords"),
        (3413, (-45, 70), "planar"),
        (32633, (35, 20), "chords"),
        (32633, (15, 50), "planar"),
        (5513, (15, 49.5), "chords"),
        (2053, (29, -26), "chords"),
        (27572, (2, 47), "planar"),
        ("EPSG:25833+5783", (15, 50), "planar"),
        (pyproj.CRS.from_cf(ROTATED), (15, 50), "chords"),
    ],
)
def test_kilometres_and_directions_are_on_the_ground(crs, where, distances):
    ds = geographic(*where)
    other = projected(ds, crs).stslr.set_axes(crs=crs)
    assert other.stslr.describe()["distances"] == f"{distances}, in km"
    model = MODEL.anisotropic(angle=30, ratio=0.4)
    expected, found = (data.stslr.fill_gaps(model).prediction for data in (ds, other))
    np.testing.assert_allclose(found, expected, atol=1e-3 if distances == "chords" else 0.02)
    grid = other.stslr.grid(spacing=25)
    i, j = grid.sizes["x"] // 2, grid.sizes["y"] // 2
    cells = geopandas.GeoSeries.from_xy(
        grid.x[[i, i + 1]], grid.y[[j, j]], crs=grid.spatial_ref.crs_wkt
    ).to_crs(4326)
    assert pyproj.Geod(ellps="WGS84").line_length(cells.x, cells.y) == pytest.approx(25e3, rel=0.02)
    assert other.stslr.interpolate(grid).notnull().any()


@pytest.mark.parametrize(
    ("units", "km"),
    [
        *((word, 1) for word in ("km", "Kilometres", "KM", "1000 m", "1e3 meters", "kilo_meter")),
        ("hm", 0.1),
        ("decameters", 0.01),
        ("Mm", 1e3),
        ("mm", 1e-6),
        ("US_survey_feet", 1.2 / 3937),
        ("ftUS", 1.2 / 3937),
        ("international_foot", 0.3048e-3),
        ("0.3048 metre", 0.3048e-3),
        ("nautical_miles", 1.852),
        ("yards", 0.9144e-3),
    ],
)
def test_spellings_of_lengths(units, km):
    assert km_per(units) == pytest.approx(km)
    other = projected(geographic(), 32633, units, 1e-3 / km).stslr.set_axes(crs=32633)
    np.testing.assert_allclose(lonlat_of(other), lonlat_of(geographic()))


def test_spellings_of_other_units():
    assert [days_per(u) for u in ("Weeks", "hrs", "ms", "months", "m")] == [
        7,
        1 / 24,
        1e-3 / 86400,
        None,
        None,
    ]
    for alike in (
        ("µg/m³", "ug m-3", "ug.m^-3"),
        ("degC", "°C", "degrees_Celsius"),
        ("m/s", "m s**-1", "meters per second"),
    ):
        assert all(same_units(alike[0], other) for other in alike)
    for unlike in (
        ("ug/m3", "mg/m3"),
        ("degC", "K"),
        ("ppm", "ppb"),
        ("m/s", "ms"),
        ("mm/h", "mm/day"),
    ):
        assert not same_units(*unlike)


def test_a_unit_is_never_assumed():
    ds = projected(geographic(), 32633, "furlong").stslr.set_axes(crs=32633)
    with pytest.raises(ValueError, match="'furlong', which is no known length"):
        ds.stslr.describe()
    ds.x.attrs["units"] = "km"
    del ds.y.attrs["units"]
    with pytest.raises(ValueError, match="the other has no units"):
        ds.stslr.describe()
    ds = geographic()
    radians = ds.assign_coords(
        {n: np.radians(ds[n]).assign_attrs(units="rad") for n in ("lon", "lat")}
    )
    np.testing.assert_allclose(lonlat_of(radians), lonlat_of(ds))
    with pytest.raises(ValueError, match="no horizontal axes"):
        ds.stslr.set_axes(crs=5714)


def test_pint_quantities():
    pytest.importorskip("pint_xarray")
    ds = gaussian()
    ds.z.attrs["units"] = "m/s"
    grid = ds.stslr.grid(spacing=100)
    found = ds.pint.quantify().stslr.predict(MODEL, grid.pint.quantify())
    xr.testing.assert_equal(found, ds.stslr.predict(MODEL, grid))


@pytest.mark.parametrize("names", [("dec_long_va", "dec_lat_va"), ("geoLaenge", "geoBreite")])
def test_names_that_plainly_mean_degrees(names):
    ds = geographic().rename(lon=names[0], lat=names[1])
    frame = ds.to_dataframe().reset_index()
    for other in (
        ds.stslr.set_axes(x=names[0], y=names[1]),
        xr_stslr.from_table(frame),
        xr_stslr.from_table(frame, x=names[0], y=names[1]),
    ):
        assert other.stslr.describe()["width"] == geographic().stslr.describe()["width"]


@pytest.mark.parametrize("headings", [("x_km", "y_km"), ("x [km]", "y [1000 m]")])
def test_units_in_headings(headings):
    frame = projected(geographic(), 32633, None, 1e-3).to_dataframe().reset_index()
    ds = xr_stslr.from_table(
        frame.rename(columns=dict(zip("xy", headings, strict=True))), crs=32633
    )
    np.testing.assert_allclose(lonlat_of(ds), lonlat_of(geographic()))


def mapping(crs, wkt=True):
    attrs = pyproj.CRS(crs).to_cf()
    return (), 0, attrs if wkt else {k: v for k, v in attrs.items() if k != "crs_wkt"}


def test_which_mapping_wins():
    expected = lonlat_of(geographic())
    ds = projected(geographic(), 32633, "m")
    ds = ds.assign(utm=mapping(32633), spatial_ref=mapping(32632), wgs=mapping(4326))
    for link in ("utm", "wgs: lat lon utm: x y", "utm:x y"):
        ds.z.attrs["grid_mapping"] = link
        for data in (ds, xr_stslr.from_cf(ds), ds.stslr.fill_gaps(MODEL)):
            np.testing.assert_allclose(lonlat_of(data), expected)
    assert ds.stslr.set_axes(crs=25833).stslr.stations().crs == 25833
    both = ds.assign(w=ds.z.assign_attrs(grid_mapping="spatial_ref"))
    np.testing.assert_allclose(lonlat_of(both.stslr.fill_gaps(MODEL, var="z")), expected)
    with pytest.raises(ValueError, match="different grid mappings"):
        both.stslr.stations()
    with pytest.warns(StslrWarning, match="'utm' is named but absent"):
        ds.z.stslr.describe()
    ds.utm.attrs["longitude_of_central_meridian"] = 9.0
    with pytest.warns(StslrWarning, match="contradicts itself"):
        ds.stslr.describe()


@pytest.mark.parametrize(
    ("crs", "key", "same", "other"),
    [
        (3577, "standard_parallel", [-36.0, -18.0], [-10.0, -20.0]),
        (3112, "standard_parallel", [-18.0, -36.0], [-18.0, -30.0]),
        (32719, "longitude_of_central_meridian", 291.0, -63.0),
        (3031, "standard_parallel", -71.0, -60.0),
    ],
)
def test_a_southern_mapping_that_contradicts_itself(crs, key, same, other):
    ds = gaussian().assign_coords(spatial_ref=mapping(crs))
    ds.spatial_ref.attrs[key] = same
    ds.stslr.stations()
    ds.spatial_ref.attrs[key] = other
    with pytest.warns(StslrWarning, match=f"contradicts itself: it has {key}"):
        ds.stslr.stations()


@pytest.mark.parametrize("wkt", [False, True])
def test_a_false_origin_is_in_the_unit_of_the_coordinates(wkt):
    ds = projected(geographic(), 32633, "km", 1e-3).assign(utm=mapping(32633, wkt))
    ds.utm.attrs["false_easting"] = 500.0
    ds.z.attrs["grid_mapping"] = "utm"
    filled = ds.stslr.fill_gaps(MODEL)
    for data in (ds, filled):
        np.testing.assert_allclose(lonlat_of(data), lonlat_of(geographic()))
    assert filled.spatial_ref.false_easting == 500


def test_positions_beside_a_rotated_pole():
    true = geographic()
    turned = projected(true, pyproj.CRS.from_cf(ROTATED), "degrees").rename(x="rlon", y="rlat")
    turned.rlon.attrs["standard_name"] = "grid_longitude"
    turned.rlat.attrs["standard_name"] = "grid_latitude"
    with pytest.raises(ValueError, match="about a rotated pole"):
        turned.stslr.describe()
    for ds in (true, turned, turned.assign_coords(true.coords)):
        ds = ds.assign(pole=((), 0, ROTATED), z=ds.z.assign_attrs(grid_mapping="pole"))
        for data in (ds, xr_stslr.from_cf(ds), ds.stslr.fill_gaps(MODEL)):
            np.testing.assert_allclose(lonlat_of(data), lonlat_of(true))


def test_a_grid_without_a_crs_is_placed_by_its_longitudes():
    ds = geographic()
    grid = ds.stslr.grid(spacing=100, crs=32633)
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(
        *np.meshgrid(grid.x, grid.y)
    )
    bare = grid.drop_vars("spatial_ref").assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    found, expected = (ds.stslr.predict(MODEL, at).prediction for at in (bare, grid))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("crs", [4326, 32633])
@pytest.mark.parametrize("rounded", ["record", "targets", "text"])
def test_a_station_is_itself_after_single_precision(crs, rounded):
    ds = projected(geographic(), crs).stslr.set_axes(crs=crs)
    single = ds.assign_coords({n: ds[n].astype("f4") for n in "xy"})
    if rounded == "text":
        single = ds.assign_coords({n: single[n].astype(str).astype(float) for n in "xy"})
    data, at = (single, ds) if rounded == "record" else (ds, single)
    at = at if rounded == "text" else at.drop_vars("station")
    found = data.stslr.predict(MODEL, at).prediction
    np.testing.assert_array_equal(found.where(ds.z.notnull().values), ds.z)


def test_rows_in_both_precisions_are_one_station():
    frame = geographic().to_dataframe().reset_index()
    frame.loc[::3, ["lon", "lat"]] = frame.loc[::3, ["lon", "lat"]].astype("f4").astype(float)
    for table in (frame, frame.drop(columns="station")):
        assert xr_stslr.from_table(table).sizes["station"] == 20


def test_what_is_written_conforms(tmp_path):
    frame = projected(geographic(-74, 41), 2263).to_dataframe().reset_index()
    ds = xr_stslr.from_table(frame.assign(**{"land use": frame.station + "!"}), crs=2263)
    ds["cells"] = ("time", "side"), np.c_[ds.time, ds.time + np.timedelta64(1, "D")]
    ds.time.attrs["bounds"] = "cells"
    results = [
        ds,
        ds.stslr.fill_gaps(MODEL),
        ds.stslr.cross_validate(MODEL),
        ds.stslr.predict(MODEL, ds.stslr.stations()),
        ds.stslr.predict(MODEL, ds.stslr.grid(spacing=100)),
    ]
    for k, result in enumerate(results):
        result.to_netcdf(tmp_path / f"{k}.nc")
        with netCDF4.Dataset(tmp_path / f"{k}.nc") as file:
            assert file.Conventions.startswith("CF-") and file["x"].units == "US_survey_foot"
            values = file["prediction" if k else "z"]
            assert pyproj.CRS(file[values.grid_mapping].crs_wkt) == 2263
            assert getattr(file["time"], "bounds", "time") in file.variables
    assert xr.load_dataset(tmp_path / "0.nc").coords["land_use"].long_name == "land use"


def test_a_fit_of_the_first_release_says_when_its_kilometres_were_stretched():
    flat = projected(geographic(15, 60), 3857, "m")
    fit = flat.stslr.fit(trend="linear")
    ds = flat.stslr.set_axes(crs=3857)
    basis = fit.trend._basis
    plane = basis.origin.plane
    plane = dataclasses.replace(
        plane, space=dataclasses.replace(plane.space, crs=ds.spatial_ref.crs_wkt)
    )
    basis = dataclasses.replace(basis, origin=dataclasses.replace(basis.origin, plane=plane))
    old = dataclasses.replace(
        fit,
        trend=dataclasses.replace(fit.trend, _basis=basis),
        _source=dataclasses.replace(fit._source, reading=1),
    )
    with pytest.warns(StslrWarning, match="passed over a projection that stretches.*Fit again"):
        found = ds.stslr.fill_gaps(old)
    np.testing.assert_allclose(found.prediction, flat.stslr.fill_gaps(fit).prediction)


@pytest.mark.parametrize(
    ("units", "sign"),
    [("degrees_west", -1), ("degreesS", -1), ("°W", -1), ("DEGREES", 1), ("degrees (WGS84)", 1)],
)
def test_degrees_west_and_south(units, sign):
    ds = geographic()
    turned = ds.assign_coords({n: (sign * ds[n]).assign_attrs(units=units) for n in ("lon", "lat")})
    np.testing.assert_allclose(lonlat_of(turned), lonlat_of(ds))


def test_columns_that_only_look_like_degrees():
    frame = geographic().rename(lon="x", lat="y").to_dataframe().round(5).reset_index()
    with pytest.warns(StslrWarning, match="look like degrees.*crs=4326"):
        xr_stslr.from_table(frame)
    assert "lon" in xr_stslr.from_table(frame, crs=4326).coords
