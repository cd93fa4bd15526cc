"""Simulation beside GSTools."""

import numpy as np
from harness import Bench, Run, agree, best_of, network, report, use_faster_gstools

import xr_stslr


def one_day(field: np.ndarray) -> float:
    """The semivariance at a lag of one day."""
    return float(np.mean(np.diff(field, axis=1) ** 2) / 2)


def ours(model: xr_stslr.Model, stations: int, days: int) -> Run:
    at = network(stations)
    return best_of(
        10, lambda: xr_stslr.simulate_field(model, at, time=np.arange(days), seed=0).values[0]
    )


def gstools_field(stations: int, days: int) -> Run:
    import gstools

    at = network(stations)
    points = [
        np.repeat(at.x.values / 1000, days),
        np.repeat(at.y.values / 1000, days),
        np.tile(np.arange(days), stations),
    ]
    field = gstools.SRF(
        gstools.Exponential(temporal=True, spatial_dim=2, len_scale=[100, 100, 2]),
        mode_no=1000,
        seed=0,
    )
    use_faster_gstools(lambda: field([p[::10] for p in points]))
    return best_of(2, lambda: field(points).reshape(stations, days))


def main() -> None:
    bench = Bench(__doc__)
    size = (10, 10) if bench.quick else (500, 365)
    print("One field of {} stations × {} days from 1,000 waves".format(*size))
    peer = bench.peer("gstools", gstools_field, *size)
    models = {
        "STSLR with both nuggets": xr_stslr.STSLR(1, 100, 2)
        + xr_stslr.SiteNugget(0.1)
        + xr_stslr.Noise(0.1),
        "GSTools' model": xr_stslr.Metric(1, 100, 2),
    }
    for name, model in models.items():
        print(f" with {name}")
        report(run := bench.run(ours, model, *size), "GSTools SRF, faster back end", peer)
    if peer:
        agree("one-day semivariances", one_day(run.value), one_day(peer.value), 0.15)


if __name__ == "__main__":
    main()
