"""Made-up scattered readings, and dense solves that take each reading's known error."""

import numpy as np
import pandas as pd
import xarray as xr
from support import covariance

from xr_stslr import Noise, Separable

FIELD = Separable(1.0, 40, 3) + Noise(0.1)
START = pd.Timestamp("2021-01-01")


def stamps(days):
    return START + pd.to_timedelta(np.round(np.asarray(days) * 86400), "s")


def loose(positions, days, values):
    coords = {
        "x": ("reading", positions[:, 0], {"units": "km"}),
        "y": ("reading", positions[:, 1], {"units": "km"}),
        "time": ("reading", stamps(days)),
    }
    return xr.Dataset({"z": ("reading", values, {"units": "ppb"})}, coords)


def uniform(n, random):
    return random.uniform(0, 200, (n, 2)), random.uniform(0, 30, n)


def tracks(n, random, length=50):
    """Drives of that many readings, a minute and 600 m apart."""
    trips = n // length
    heading = random.uniform(0, 7, (trips, 1)) + random.normal(0, 0.2, (trips, length)).cumsum(1)
    steps = 0.6 * np.stack([np.cos(heading), np.sin(heading)], axis=-1)
    positions = random.uniform(0, 200, (trips, 1, 2)) + steps.cumsum(axis=1)
    days = random.uniform(0, 30, (trips, 1)) + np.arange(length) / 1440
    return positions.reshape(-1, 2), days.ravel()


def sampled(n, seed=0, model=FIELD, layout=uniform):
    """An exact Gaussian field, by dense Cholesky."""
    random = np.random.default_rng(seed)
    positions, days = layout(n, random)
    days = np.round(days * 86400) / 86400
    lower = np.linalg.cholesky(covariance(model, positions, days, positions, days))
    return loose(positions, days, lower @ random.normal(size=n))


def flat(ds):
    """A station record as scattered readings, gaps included."""
    return ds.stack(reading=["station", "time"]).reset_index("reading")


def known(ds):
    """The positions, the days and the values of the readings, and their known variances."""
    ds = flat(ds) if ds.z.ndim > 1 else ds
    variances = (ds.sd + 0 * ds.z).values ** 2 if "sd" in ds.variables else np.zeros(ds.z.size)
    days = ((ds.time - np.datetime64(START)) / np.timedelta64(1, "D")).values
    arrays = np.c_[ds.x, ds.y], days, ds.z.values, variances
    return [array[ds.z.notnull().values] for array in arrays]


def bare(fit):
    """A fit's model without its known errors."""
    return sum(term for term in fit.model.terms if term.params)


def dense_likelihood(model, ds, mean=0.0):
    a, t, z, errors = known(ds)
    matrix = covariance(model, a, t, a, t) + np.diag(errors)
    log_det = np.linalg.slogdet(2 * np.pi * matrix)[1]
    return -(log_det + (z - mean) @ np.linalg.solve(matrix, z - mean)) / 2


def dense_kriging(model, readings, places, days, design=None, columns=None):
    """The textbook system of universal kriging; by default that of ordinary kriging."""
    a, t, z, errors = readings
    if design is None:
        design = np.ones((len(z), 1))
        columns = np.ones((len(days), 1))
    corner = np.zeros((design.shape[1],) * 2)
    among = covariance(model, a, t, a, t) + np.diag(errors)
    left = np.block([[among, design], [design.T, corner]])
    right = np.r_[covariance(model, a, t, places, days), columns.T]
    weights = np.linalg.solve(left, right)
    return z @ weights[: len(z)], float(model.covariance()) - (weights * right).sum(axis=0)


def product(places, days):
    """Each place on each day, in the order of a result's values."""
    return np.repeat(places, len(days), axis=0), np.tile(days, len(places))


def same(result, expected):
    """To the 1e-8 of a dense solve."""
    for name, values in zip(("prediction", "variance"), expected, strict=True):
        np.testing.assert_allclose(result[name].values.ravel(), values, rtol=1e-8, atol=1e-8)
