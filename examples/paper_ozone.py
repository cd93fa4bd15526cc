"""Run the ozone analysis in the paper of Hristopulos and Tsantili.

Run ``python examples/paper_ozone.py daily_44201_2015.zip`` with a year of the US EPA's daily ozone
summaries. With no file, it analyses a record simulated from the published parameters.
It writes three PNG files into the current folder.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xr_stslr
from xr_stslr import STSLR, SiteNugget

STATIONS, DAYS = 629, 14
PUBLISHED = STSLR.from_paper(eta0=0.7924, lam=1.07, xi=454.9, tau_c=4.70) + SiteNugget(0.4125)
UNITS = "pphm"  # parts per hundred million: the paper multiplies ppm by 100
# State codes run to 56. Of those, Alaska is 02 and Hawaii 15.
CONTERMINOUS = [f"{code:02}" for code in range(1, 57) if code not in (2, 15)]
WEST, SOUTH, EAST, NORTH = -125, 24, -66, 50
ROUGH_OUTLINE = shapely.Polygon([
    (-124, 48.5), (-95, 49), (-83, 45.5), (-82.5, 41.7), (-75, 45), (-68, 47), (-67, 44.7),
    (-74, 40.5), (-76, 35), (-81.3, 31), (-80, 25.5), (-84, 30), (-94, 29.5), (-97.5, 26),
    (-106.5, 31.8), (-117, 32.6), (-124, 40),
])  # fmt: skip


def read(path):
    """The first days of the file's year, at the stations that report in the conterminous USA."""
    ds = xr_stslr.read_epa(path)
    if "ozone" not in ds or ds.ozone.attrs.get("units") != "ppm":
        raise ValueError(f"{path} holds {', '.join(ds.data_vars)}. Give ozone in ppm, code 44201.")
    ozone = ds.ozone.sel(station=ds.station.str[:2].isin(CONTERMINOUS))
    held = ozone.dropna("time", how="all").indexes["time"]
    if held.empty:
        raise ValueError(f"{path} has no readings in the conterminous USA.")
    if (held != held.normalize()).any():
        raise ValueError(f"{path} is hourly. Give a daily file, such as daily_44201_2015.zip.")
    days = pd.date_range(f"{held[0].year}-01-01", periods=DAYS)
    if len(lacking := days.difference(held)):
        raise ValueError(
            f"The analysis needs 1–{DAYS} January {days[0].year}, and {path} lacks {len(lacking)} "
            f"of those days: its readings run from {held[0]:%Y-%m-%d} to {held[-1]:%Y-%m-%d}. "
            f"Give a whole year's file, such as daily_44201_{days[0].year}.zip."
        )
    return (100 * ozone.sel(time=days.values).dropna("station", how="all")).assign_attrs(
        units=UNITS
    )


def simulated(seed=0):
    """The published covariance, about a made-up trend, at made-up stations that cluster."""
    random = np.random.default_rng(seed)
    cities = random.uniform((WEST, SOUTH), (EAST, NORTH), (200, 2))
    places = random.normal(random.choice(cities, 4 * STATIONS), 0.6)
    lon, lat = places[shapely.contains_xy(ROUGH_OUTLINE, places)][:STATIONS].T
    stations = xr.Dataset(coords={"lon": ("station", lon), "lat": ("station", lat)})
    days = pd.date_range("2015-01-01", periods=DAYS)
    field = xr_stslr.simulate_field(PUBLISHED, stations, time=days, seed=seed)
    trend = 3.3 - ((field.lon + 102) / 22) ** 2 - ((field.lat - 38) / 14) ** 2
    ozone = field.isel(realization=0, drop=True) + trend
    return ozone.rename("ozone").assign_attrs(long_name="ozone", units=UNITS)


def daily_maps(ozone, title, draw):
    """One panel a day on one colour scale. `draw(panel, day, **scale)` fills a panel."""
    figure, panels = plt.subplots(5, 3, figsize=(10, 10), sharex=True, sharey=True)
    figure.subplots_adjust(left=0.07, right=0.98, bottom=0.06, top=0.92, wspace=0.06, hspace=0.27)
    low, high = ozone.quantile([0.01, 0.99]).values
    for day, panel in zip(ozone.indexes["time"], panels.flat, strict=False):
        colours = draw(panel, day, vmin=low, vmax=high)
        panel.set(title=f"{day:%Y-%m-%d}", xlim=(WEST, EAST), ylim=(SOUTH, NORTH), aspect=1.25)
    panels[-2, -1].tick_params(labelbottom=True)
    panels[-1, -1].set_axis_off()
    bar = panels[-1, -1].inset_axes([0.05, 0.45, 0.9, 0.1])
    label = f"ozone [{UNITS} = ppm × 100]"
    figure.colorbar(colours, cax=bar, orientation="horizontal", extend="both", label=label)
    figure.suptitle(title)
    figure.supxlabel("longitude [°]")
    figure.supylabel("latitude [°]")
    return figure


def station_maps(ozone, source):
    def draw(panel, day, **scale):
        return panel.scatter(ozone.lon, ozone.lat, c=ozone.sel(time=day), s=7, lw=0, **scale)

    return daily_maps(ozone, f"{source} ozone at the stations", draw)


def interpolated_maps(ozone, source):
    lon, lat = np.linspace(WEST, EAST, 100), np.linspace(SOUTH, NORTH, 50)
    maps = ozone.stslr.interpolate(xr.Dataset(coords={"lon": lon, "lat": lat}), method="natural")

    def draw(panel, day, **scale):
        return panel.pcolormesh(lon, lat, maps.sel(time=day).transpose("lat", "lon"), **scale)

    return daily_maps(ozone, f"{source} ozone by natural-neighbour interpolation", draw)


def print_trend(trend):
    print(f"\nQuadratic trend in {UNITS}; x and y are km east and north of the network's centre")
    for term, coefficient in trend.coefficients.items():
        print(f"  {term:<4}{coefficient:>12.3e}")
    p = f"= {trend.p_value:.2g}" if trend.p_value > 1e-300 else "< 1e-300"
    print(f"  R = {trend.r:.3f}, p {p} (if the residuals were independent)")


def print_parameters(fit, known, found):
    """The estimates beside the published values, under the headings `known` and `found`."""
    lam = 1.07
    units = {"length": "km", "timescale": "days", "xi": "km"}
    ours, theirs = (m.params | m.to_paper(lam=lam) for m in (fit.model, PUBLISHED))
    print(f"\nTwo-stage fit\n  {'':<12}{known:>10}{found:>11}")
    for name in ("variance", "length", "timescale", "site_nugget", "eta0", "xi"):
        print(
            f"  {name:<12}{theirs[name]:>10.4g}{ours[name]:>11.4g}  {units.get(name, UNITS + '²')}"
        )
    print(f"  eta0 and xi are for lambda = {lam}, which no data can determine.")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="an EPA daily ozone file, as CSV or ZIP")
    path = parser.parse_args(argv).file
    if path is None:
        ozone, source, headings = simulated(), "Simulated", ("true", "recovered")
        print("No file was given, so the record is SIMULATED from the published parameters.")
        print("Its stations and trend are made up. Fourteen days are only three timescales, so the")
        print("recovered length and timescale can be several times too long or too short.")
    else:
        try:
            ozone, source, headings = read(path), "Measured", ("published", "this file")
        except (OSError, ValueError) as error:
            raise SystemExit(str(error)) from None
        print("The paper used its own extract and fitting rules, so expect other estimates.")
    print(f"{ozone.sizes['station']} stations × {DAYS} days, {int(ozone.count()):,} readings")

    # As in the paper: pairs count equally, time is fitted before space, and the only nugget is
    # the spatial one.
    fit = ozone.stslr.fit(
        trend="quadratic", weighting="equal", method="sequential", fixed={"noise": 0}
    )
    print_trend(fit.trend)
    print_parameters(fit, *headings)
    marginals = fit.plot()
    marginals.suptitle(f"{source} ozone: marginal variograms and the two-stage fit")
    print()
    for name, figure in {
        "ozone_stations.png": station_maps(ozone, source),
        "ozone_natural_neighbour.png": interpolated_maps(ozone, source),
        "ozone_marginals.png": marginals,
    }.items():
        figure.savefig(name, dpi=100)
        plt.close(figure)
        print(f"Wrote {name}")


if __name__ == "__main__":
    main()
