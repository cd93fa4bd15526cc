"""Time `xr_stslr.read_csv` against `pandas.read_csv` plus a pivot.

Run ``python examples/benchmarks/loading.py``; ``--quick`` checks the script on tiny files.
The full run writes a 450 MB file to a temporary folder.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import xr_stslr


def write(path, stations, hours):
    """A long table of hourly readings, with the position on every row."""
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2020-01-01", periods=hours, freq="h").strftime("%Y-%m-%d %H:%M")
    with path.open("w") as file:
        file.write("station,time,lon,lat,value\n")
        for station in range(stations):
            place = f"{rng.uniform(5, 15):.4f},{rng.uniform(47, 55):.4f}"
            rows = zip(stamps.tolist(), rng.normal(20, 5, hours).tolist(), strict=True)
            file.writelines(f"S{station:05},{stamp},{place},{value:.2f}\n" for stamp, value in rows)


def with_pandas(path):
    return pd.read_csv(path).pivot(index="station", columns="time", values="value")


def with_stslr(path):
    return xr_stslr.read_csv(path)["value"]


def measure(path, repeats):
    """The least seconds that each reader takes, in turns, once they are seen to agree."""
    seconds, results = {with_pandas: [], with_stslr: []}, {}
    for _ in range(repeats):
        for read, taken in seconds.items():
            start = time.perf_counter()
            results[read] = read(path).values
            taken.append(time.perf_counter() - start)
    np.testing.assert_array_equal(results[with_pandas], results[with_stslr])
    return min(seconds[with_pandas]), min(seconds[with_stslr])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use tiny files")
    stations, hours = (20, 50) if parser.parse_args(argv).quick else (1000, 1000)
    ours = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        for factor, repeats in ((1, 5), (10, 2)):
            write(path, stations, hours * factor)
            baseline, seconds = measure(path, repeats)
            ours.append(seconds)
            print(
                f"{stations * hours * factor:>10,} rows: read_csv {seconds:.2f} s, "
                f"pandas and a pivot {baseline:.2f} s, ratio {seconds / baseline:.2f}"
            )
    print(f"Ten times the rows take {ours[1] / ours[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
