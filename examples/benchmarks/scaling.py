"""Records larger than memory, and networks too large for a station × station array."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import MODEL, Bench, Run, best_of, network, simulated

import xr_stslr


def write(path: Path, stations: int, hours: int) -> Run:
    time = pd.date_range("2010-01-01", periods=hours, freq="h")
    model = MODEL.replace(timescale="12h")
    field = xr_stslr.simulate_field(
        model, network(stations), time=time, seed=0, waves=200, lazy=True
    )
    field = field.isel(realization=0, drop=True).astype("float32").chunk(station=-1, time=730)
    gappy = field.where(field * 1000 % 1 >= 0.1).to_dataset(name="pm10")
    return best_of(1, lambda: gappy.to_zarr(path, zarr_format=2) and None)


def fit(path: Path, hours: int) -> Run:
    ds = xr.open_zarr(path).isel(time=slice(hours))
    ds.isel(station=slice(50), time=slice(100)).stslr.spatial_variogram().compute()  # the imports
    return best_of(1, lambda: ds.stslr.fit().params)


def near_pairs(stations: int, days: int, reach: float) -> Run:
    ds = simulated(stations, days)
    return best_of(2, lambda: int(ds.stslr.spatial_variogram(max_distance=reach).pairs.sum()))


def main() -> None:
    bench = Bench(__doc__)
    stations, hours = (20, 1000) if bench.quick else (5000, 87_600)
    print(f"fit() from Zarr, {stations:,} stations, hourly, float32, 10% missing")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.zarr"
        bench.run(write, path, stations, hours)
        short, long = (bench.run(fit, path, length) for length in (hours // 10, hours))
    print(f"  {hours // 10:,} hours: {short}")
    print(f"  {hours:,} hours: {long}; {long.seconds / short.seconds:.1f}× as long")
    print("  found", {name: float(np.round(value, 2)) for name, value in long.value.items()})

    stations, days = (200, 20) if bench.quick else (50_000, 365)
    print(f"Spatial marginal, {stations:,} stations × {days} days, in memory")
    for share in (20, 10, 5):
        run = bench.run(near_pairs, stations, days, 800 / share)
        print(f"  max_distance 1/{share} of the width: {run}, {run.value:.2g} pairs of readings")


if __name__ == "__main__":
    main()
