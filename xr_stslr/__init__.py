"""Space-time geostatistics for station records in xarray.

Importing the package registers the ``.stslr`` accessor. Each of its methods is also a function
here, with the Dataset or DataArray as the first argument.
"""

from xr_stslr import _accessor, datasets, theory  # noqa: F401  (the first registers .stslr)
from xr_stslr._messages import StslrWarning
from xr_stslr._models.base import Family, Model, Noise, SiteNugget
from xr_stslr._models.classical import Metric, ProductSum, Separable, SumMetric
from xr_stslr._models.families import STSLR, Gneiting, Heine, Ma
from xr_stslr._models.spartan import Spartan
from xr_stslr._operations.comparison import compare, get_fit
from xr_stslr._operations.fitting import fit
from xr_stslr._operations.grids import grid
from xr_stslr._operations.inspection import covariance, describe, set_axes, stations
from xr_stslr._operations.interpolation import interpolate
from xr_stslr._operations.likelihood_fit import log_likelihood
from xr_stslr._operations.plots import plot_validation
from xr_stslr._operations.prediction import fill_gaps, predict
from xr_stslr._operations.result import Fit
from xr_stslr._operations.simulation import simulate, simulate_field
from xr_stslr._operations.storage import load_fit
from xr_stslr._operations.trend import detrend
from xr_stslr._operations.trend_terms import Trend
from xr_stslr._operations.validation import cross_validate
from xr_stslr._operations.variograms import spatial_variogram, temporal_variogram, variogram
from xr_stslr._readers import assign_stations, from_cf, from_table, read_csv, read_epa

__version__ = "1.0.0"

__all__ = [
    "STSLR",
    "Family",
    "Fit",
    "Gneiting",
    "Heine",
    "Ma",
    "Metric",
    "Model",
    "Noise",
    "ProductSum",
    "Separable",
    "SiteNugget",
    "Spartan",
    "StslrWarning",
    "SumMetric",
    "Trend",
    "assign_stations",
    "compare",
    "covariance",
    "cross_validate",
    "datasets",
    "describe",
    "detrend",
    "fill_gaps",
    "fit",
    "from_cf",
    "from_table",
    "get_fit",
    "grid",
    "interpolate",
    "load_fit",
    "log_likelihood",
    "plot_validation",
    "predict",
    "read_csv",
    "read_epa",
    "set_axes",
    "simulate",
    "simulate_field",
    "spatial_variogram",
    "stations",
    "temporal_variogram",
    "theory",
    "variogram",
]
