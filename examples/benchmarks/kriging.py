"""Cross-validation beside gstat, and maps and the likelihood fit beside GPBoost."""

from typing import Any

import numpy as np
import xarray as xr
from harness import Bench, Run, agree, best_of, gstat, report

import xr_stslr

METRIC = xr_stslr.Metric(100, 300, 2) + xr_stslr.Noise(10)


def left_out(ds: xr.Dataset, model: xr_stslr.Model | xr_stslr.Fit) -> Run:
    return best_of(3, lambda: ds.stslr.cross_validate(model).error)


def mapped(
    ds: xr.Dataset, model: xr_stslr.Model | xr_stslr.Fit, grid: xr.Dataset, days: int
) -> Run:
    return best_of(3, lambda: ds.stslr.predict(model, grid, time=ds.time[:days]))


def fitted(ds: xr.Dataset) -> Run:
    ds.stslr.fit()  # the imports
    return best_of(1, lambda: ds.stslr.fit(method="likelihood", trend="constant"))


def cells(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Days, km east and km north of each value that is there, and those values."""
    table = array.to_dataframe("value").reset_index().dropna(subset="value")
    days = (table.time - np.datetime64("2005-01-01")).dt.days
    return np.c_[days, table.x / 1000, table.y / 1000], table.value.to_numpy()


def gpboost_model(ds: xr.Dataset, neighbours: int) -> tuple[Any, np.ndarray]:
    import gpboost

    places, values = cells(ds.pm10)
    options = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
    return gpboost.GPModel(gp_coords=places, num_neighbors=neighbours, **options), values


def gpboost_map(ds: xr.Dataset, like: xr.DataArray) -> Run:
    """With METRIC's parameters: noise, variance, timescale and length."""
    model, values = gpboost_model(ds, 50)
    model.set_prediction_data(num_neighbors_pred=50)
    options = {
        "cov_pars": np.array([10, 100, 2, 300.0]),
        "predict_var": True,
        "gp_coords_pred": cells(like)[0],
    }
    run = best_of(2, lambda: model.predict(y=values - values.mean(), **options))
    return Run((run.value["mu"] + values.mean(), run.value["var"]), run.seconds)


def gpboost_fit(ds: xr.Dataset) -> Run:
    model, values = gpboost_model(ds, 30)
    return best_of(1, lambda: model.fit(y=values, X=np.ones((len(values), 1))) and None)


def main() -> None:
    bench = Bench(__doc__)
    ds = bench.pm10()
    fit, readings = best_of(1, ds.stslr.fit).value, int(ds.pm10.count())
    print(f"All {readings:,} readings of the PM10 record, each with its station left out")
    peer = bench.peer("gstat", gstat, "kriging")
    for name, model in (("the default fit", fit), ("gstat's metric model", METRIC)):
        ours = bench.run(left_out, ds, model)
        print(f" with {name}: {readings / ours.seconds:,.0f} a second")
        report(
            ours,
            "gstat krigeST(nmax=50), 3 stations",
            peer,
            readings / len(peer.value) if peer else 1,
        )
    if peer:
        errors = ours.value.sel(station=["1", "2", "3"]), peer.value.error
        agree("RMSEs", *(float((e**2).mean()) ** 0.5 for e in errors), 0.03)

    side, days = (5, 4) if bench.quick else (50, 40)
    x, y = (np.linspace(float(ds[n].min()), float(ds[n].max()), side) for n in "xy")
    grid = xr.Dataset(coords={"x": ("x", x, ds.x.attrs), "y": ("y", y, ds.y.attrs)})
    grid = grid.assign_coords({n: ds[n] for n in ds.coords if n == "spatial_ref"})
    print(f"A map of {side**2:,} cells × {days} days, with variances")
    # A fit with nothing free, because GPBoost too takes the mean as known.
    alike = best_of(
        1, lambda: ds.stslr.fit(model=METRIC, fixed=METRIC.params, trend="constant")
    ).value
    runs = {
        "the default fit": bench.run(mapped, ds, fit, grid, days),
        "GPBoost's model": bench.run(mapped, ds, alike, grid, days),
    }
    ours = runs["GPBoost's model"]
    peer = bench.peer("gpboost", gpboost_map, ds, ours.value.prediction)
    for name, run in runs.items():
        print(f" with {name}: {side**2 * days / run.seconds:,.0f} a second")
        report(run, "GPBoost, Vecchia with 50 neighbours", peer)
    if peer:
        found = ours.value.prediction.values.ravel(), ours.value.variance.values.ravel()
        agree(
            "mean predictions and variances",
            np.mean(found, axis=1),
            np.mean(peer.value, axis=1),
            0.03,
        )
        print(f"  the two maps correlate by {np.corrcoef(found[0], peer.value[0])[0, 1]:.3f}")
    longer = bench.run(mapped, ds, fit, grid, 9 * days)
    print(
        f"  9× the days: {longer}; {longer.seconds / runs['the default fit'].seconds:.1f}× as long"
    )

    print("Likelihood fit of the PM10 record")
    ours = bench.run(fitted, ds)
    report(ours, "GPBoost, Vecchia with 30 neighbours", bench.peer("gpboost", gpboost_fit, ds))
    year = ds.sizes["time"] * np.timedelta64(1, "D")
    longer = bench.run(
        fitted, xr.concat([ds.assign_coords(time=ds.time + k * year) for k in range(10)], "time")
    )
    print(f"  the record ten times over: {longer}; {longer.seconds / ours.seconds:.1f}× as long")


if __name__ == "__main__":
    main()
