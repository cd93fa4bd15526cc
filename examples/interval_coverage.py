"""How often do 95% intervals for the parameters hold the truth? Checked on simulated fields."""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xr_stslr
from xr_stslr import STSLR, Noise, SiteNugget

MODEL = STSLR(variance=1, length=100, timescale=2) + SiteNugget(0.2) + Noise(0.15)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    fields, stations, days = (1, 12, 30) if parser.parse_args().quick else (100, 40, 120)
    warnings.simplefilter("ignore", xr_stslr.StslrWarning)

    random = np.random.default_rng(0)
    at = xr.Dataset(
        coords={n: ("station", random.uniform(0, 500, stations), {"units": "km"}) for n in "xy"}
    )
    time = pd.date_range("2020-01-01", periods=days)
    draws = xr_stslr.simulate_field(MODEL, at, time=time, n=fields, seed=0, waves=10_000)
    draws = draws.where(random.random(draws.shape) > 0.1)

    truth, table = pd.Series(MODEL.params), {}
    for method in ("marginal", "sequential", "surface", "likelihood"):
        fits = [draw.stslr.fit(method=method, trend="constant") for draw in draws]
        found, errors = (
            pd.DataFrame([getattr(f, name) for f in fits]) for name in ("params", "stderr")
        )
        covered = (abs(found - truth) <= 1.96 * errors).sum()
        table[method] = covered.astype(str) + " of " + errors.count().astype(str)
    print(f"{fields} fields of {stations} stations × {days} days, 10% missing.")
    print("Intervals that hold the true value, of those that were given:")
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
