"""Sample data."""

from importlib import resources

import xarray as xr

__all__ = ["ozone_midwest"]


def ozone_midwest() -> xr.Dataset:
    """Daily ozone at 153 stations in the American Midwest, 3 June to 31 August 1987, in ppb.

    The measurements are the US Environmental Protection Agency's, as distributed in the R package
    fields (``ozone2``). There are gaps, and one day is absent from the time axis.
    """
    with resources.as_file(resources.files("xr_stslr") / "data" / "ozone_midwest_1987.nc") as path:
        return xr.load_dataset(path)
