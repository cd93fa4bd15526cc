"""What a user without the extras can do with the installed wheel."""

from importlib import resources

import xr_stslr

assert "site-packages" in xr_stslr.__file__
assert (resources.files("xr_stslr") / "py.typed").is_file()
xr_stslr.datasets.ozone_midwest().to_dataframe().to_csv("ozone.csv")
ds = xr_stslr.read_csv("ozone.csv")
ds.stslr.fit().save("fit.json")
fit = xr_stslr.load_fit("fit.json")
assert 0.92 < ds.stslr.cross_validate(fit).coverage < 0.98
ds.stslr.predict(fit, ds.stslr.grid(spacing=50), time=ds.time[:2]).to_netcdf("map.nc")
try:
    fit.plot()
except ImportError as error:
    assert "pip install matplotlib" in str(error)
else:
    raise AssertionError("matplotlib should not come with the plain wheel")
print("The wheel works.")
