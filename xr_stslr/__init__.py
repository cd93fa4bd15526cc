"""Space-time geostatistics for station records in xarray."""

from xr_stslr._messages import StslrWarning

__all__ = ["StslrWarning"]
