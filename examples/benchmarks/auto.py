"""The cost of ``model="auto"``, of a map from it and of quantiles, each beside the plain fit's."""

import numpy as np
import pandas as pd
from harness import Bench, Run, best_of, network

import xr_stslr
from xr_stslr import LocalCycle, Matern, Noise, SiteNugget, StaticField

MODEL = (
    Matern(6, 200, 2, axes={"elevation": 1500})
    + StaticField(3, 60)
    + LocalCycle(1, 300, period=365.25)
    + SiteNugget(0.2)
    + Noise(0.3)
)
LEVELS = (np.arange(45) + 0.5) / 45


def with_elevation(places):
    x, y = (places[name] / 1e5 for name in "xy")
    return places.assign_coords(elevation=700 + 600 * np.sin(7 * x + y**2) * np.cos(5 * y))


def temperatures(stations, days):
    """With single gaps, and outages of 16 days."""
    places = with_elevation(network(stations, 2000))
    field = xr_stslr.simulate_field(MODEL, places, time=pd.date_range("2020", periods=days), seed=0)
    field = field.isel(realization=0, drop=True) - 0.006 * places.elevation
    random = np.random.default_rng(1)
    outages = np.repeat(random.random((stations, days // 16 + 1)) < 0.05, 16, axis=1)[:, :days]
    return field.where(~outages & (random.random(field.shape) > 0.05)).to_dataset(name="tmax")


def fitting(stations, days, options):
    ds = temperatures(stations, days)
    return Run(None, best_of(1, lambda: ds.stslr.fit(**options)).seconds)


def mapping(stations, days, spacing, repeats):
    ds = temperatures(stations, days)
    grid = with_elevation(ds.stslr.grid(spacing=spacing))
    plain = best_of(1, ds.stslr.fit).value
    auto = best_of(1, lambda: ds.stslr.fit(model="auto")).value

    def seconds(fit, times, **options):
        return best_of(repeats, lambda: ds.stslr.predict(fit, grid, time=times, **options)).seconds

    for times in (ds.time[:1], ds.time[:30]):
        of_plain, of_auto = seconds(plain, times), seconds(auto, times)
        print(f"  {len(times)} days: {of_auto:.2f} s, {of_auto / of_plain:.2f}× the plain fit's")
    print(f"  45 quantiles: {seconds(auto, times, quantiles=LEVELS) / of_auto:.2f}× that")


def main():
    bench = Bench(__doc__)
    stations, days = (12, 40) if bench.quick else (640, 366)
    print(f"Fits of {stations} stations × {days} days")
    auto = bench.run(fitting, stations, days, {"model": "auto"})
    likelihood = bench.run(fitting, stations, days, {"method": "likelihood"})
    print(f"  auto: {auto}, {auto.seconds / likelihood.seconds:.2f}× the likelihood's")
    for label, size in {"days": (stations, 10 * days), "stations": (8 * stations, days)}.items():
        larger = bench.run(fitting, *size, {"model": "auto"})
        print(f"  more {label}, {size}: {larger}, {larger.seconds / auto.seconds:.1f}× as long")
    print("Maps from auto")
    mapping(stations, days, *((400, 1) if bench.quick else (20, 3)))


if __name__ == "__main__":
    main()
