"""Time fitting and kriging with `Spartan` against the same with `STSLR`, on the sample record.

Run ``python examples/benchmarks/spartan.py``; ``--quick`` checks the script on a small part.
"""

import argparse
import time
import warnings

import xr_stslr

NAMES = ("stslr", "spartan")


def compare(label, task, repeats):
    """Print the least seconds that `task(name)` takes for each family, and return its results."""
    seconds, results = {name: [] for name in NAMES}, {}
    for _ in range(repeats):
        for name in NAMES:
            start = time.perf_counter()
            results[name] = task(name)
            seconds[name].append(time.perf_counter() - start)
    stslr, spartan = (min(seconds[name]) for name in NAMES)
    print(
        f"{label:<26} STSLR {stslr:6.3f} s, Spartan {spartan:6.3f} s, ratio {spartan / stslr:.1f}"
    )
    return results


def run(ds, quick):
    repeats = 1 if quick else 3  # a first run also loads libraries, so --quick times mean little
    for method in ("marginal",) if quick else ("marginal", "sequential", "surface", "likelihood"):
        fits = compare(
            f"fit, {method}",
            lambda name, method=method: ds.stslr.fit(model=name, method=method),
            1 if method == "likelihood" else repeats,
        )
    grid, days = ds.stslr.grid(spacing=100 if quick else 10), ds.time[:7]
    compare("predict", lambda name: ds.stslr.predict(fits[name], grid, time=days), repeats)
    compare("cross-validate", lambda name: ds.stslr.cross_validate(fits[name]), repeats)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use 25 stations and 12 days")
    quick = parser.parse_args(argv).quick
    ds = xr_stslr.datasets.ozone_midwest()
    if quick:
        ds = ds.isel(station=slice(0, 150, 6), time=slice(12))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr_stslr.StslrWarning)
        run(ds, quick)


if __name__ == "__main__":
    main()
