"""The likelihood of scattered readings beside GPBoost's, and how it grows with their number."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from harness import Bench, Run, best_of, report

import xr_stslr
from xr_stslr._likelihood.by_reading import ReadingsLikelihood
from xr_stslr._results.applying import read_with

MODEL = xr_stslr.Metric(100, 100, 3) + xr_stslr.Noise(10)
NEIGHBOURS = 30


def drives(readings: int) -> xr.Dataset:
    """Drives of 200 readings, a minute and 600 m apart, in 500 km square and 100 days."""
    random = np.random.default_rng(0)
    trips = readings // 200
    heading = random.uniform(0, 7, (trips, 1)) + random.normal(0, 0.2, (trips, 200)).cumsum(axis=1)
    x, y = (
        (random.uniform(0, 500, (trips, 1)) + 0.6 * step.cumsum(axis=1)).ravel()
        for step in (np.cos(heading), np.sin(heading))
    )
    minutes = (random.integers(144_000, size=(trips, 1)) + np.arange(200)).ravel()
    time = pd.Timestamp("2024") + pd.to_timedelta(minutes, "min")
    table = pd.DataFrame({"x_km": x, "y_km": y, "time": time, "no2": 0.0})
    ds = xr_stslr.from_table(table, scattered=True)
    return ds.assign(
        no2=ds.stslr.simulate(MODEL, seed=0, waves=1000).isel(realization=0, drop=True)
    )


def ours(readings: int, repeats: int) -> Run:
    ds = drives(readings)
    return best_of(repeats, lambda: ds.stslr.log_likelihood(MODEL, neighbors=NEIGHBOURS))


def gpboost_likelihood(ds: xr.Dataset) -> Callable[[], float]:
    """With time as a distance, so that GPBoost searches for neighbours only once."""
    import gpboost

    params = MODEL.params
    days = ((ds.time - ds.time.min()) / np.timedelta64(1, "D")).values
    places = np.c_[days * params["length"] / params["timescale"], ds.x, ds.y]
    options: dict[str, Any] = {"cov_function": "exponential", "gp_approx": "vecchia"}
    model = gpboost.GPModel(gp_coords=places, num_neighbors=NEIGHBOURS, **options)
    values = np.array([params[name] for name in ("noise", "variance", "length")])
    return lambda: -model.neg_log_likelihood(values, ds.no2.values)


def theirs(readings: int, search: bool) -> Run:
    ds = drives(readings)
    if search:
        return best_of(2, lambda: gpboost_likelihood(ds)())
    return best_of(4, gpboost_likelihood(ds))


def ours_again(readings: int) -> Run:
    """A step of a fit, which has no public call."""
    record, process = read_with(drives(readings), MODEL, None)
    taken = process.readings(record, record.values).compute()
    likelihood = ReadingsLikelihood(taken, process.covariance, NEIGHBOURS)
    return best_of(4, lambda: likelihood.at(process.covariance).value)


def divergence(readings: int, peer: bool) -> Run:
    """Kullback and Leibler's from the exact model. It is the likelihood that zeros lose."""
    zeros = drives(readings).assign(no2=lambda ds: 0 * ds.no2)
    exact = zeros.stslr.log_likelihood(MODEL, neighbors="all")
    if peer:
        return Run(exact - gpboost_likelihood(zeros)(), 0)
    return Run(exact - zeros.stslr.log_likelihood(MODEL, neighbors=NEIGHBOURS), 0)


def fitted(readings: int, method: str) -> Run:
    ds = drives(readings)
    return best_of(1, lambda: ds.stslr.fit(model="metric", method=method, trend="constant").params)


def main() -> None:
    bench = Bench(__doc__)
    readings, few = (400, 400) if bench.quick else (100_000, 6000)
    print(f"Likelihood of {readings:,} readings, with the search for {NEIGHBOURS} neighbours")
    run = bench.run(ours, readings, 2)
    report(run, "GPBoost", bench.peer("gpboost", theirs, readings, True))
    for factor in (3, 10):
        longer = bench.run(ours, factor * readings, 2)
        print(f"  {factor}× the readings: {longer}; {longer.seconds / run.seconds:.1f}× as long")

    print("Each further evaluation, with the same neighbours")
    again = bench.run(ours_again, readings)
    report(again, "GPBoost", bench.peer("gpboost", theirs, readings, False))

    print(f"Divergence from the exact likelihood of {few:,} readings")
    print(f"  xr_stslr: {bench.run(divergence, few, False).value:.2f}")
    if peer := bench.peer("gpboost", divergence, few, True):
        print(f"  GPBoost: {peer.value:.2f}")

    print(f"Fits of {readings:,} readings of {MODEL.params}")
    for method in ("marginal", "likelihood"):
        run = bench.run(fitted, readings, method)
        print(f"  {method}: {run}, found", {name: round(v, 1) for name, v in run.value.items()})


if __name__ == "__main__":
    main()
