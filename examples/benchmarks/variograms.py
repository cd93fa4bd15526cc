"""Variograms beside gstat, GSTools and a bare matrix product."""

import numpy as np
import xarray as xr
from harness import Bench, Run, agree, best_of, gstat, report, simulated, use_faster_gstools

EDGES = np.linspace(0, 1132, 16)  # the diagonal of the network


def surface(ds: xr.Dataset) -> Run:
    return best_of(20, lambda: ds.stslr.variogram(bins=np.arange(0, 301, 20), max_lag=6))


def marginal(size: tuple[int, int], chunks: dict[str, int] | None) -> Run:
    ds = simulated(*size)
    ds = ds if chunks is None else ds.assign(pm10=ds.pm10.variable.chunk(chunks))
    return best_of(5, lambda: ds.stslr.spatial_variogram(bins=EDGES).gamma.values)


def product(size: tuple[int, int]) -> Run:
    a, b = np.random.default_rng(0).random((2, *size))
    return best_of(5, lambda: (a @ b.T).shape)


def gstools_marginal(size: tuple[int, int]) -> Run:
    import gstools

    ds = simulated(*size)
    places, fields = [ds.x.values / 1000, ds.y.values / 1000], ds.pm10.values.T.copy()
    sample = [p[:300] for p in places], fields[:, :300].copy(), EDGES
    use_faster_gstools(lambda: gstools.vario_estimate(*sample))
    return best_of(1, lambda: gstools.vario_estimate(places, fields, EDGES)[1])


def main() -> None:
    bench = Bench(__doc__)
    print("Joint surface of the PM10 record, 7 lags × 15 bins")
    ours, peer = bench.run(surface, bench.pm10()), bench.peer("gstat", gstat, "variogram")
    report(ours, "gstat variogramST", peer)
    if peer:
        np.testing.assert_array_equal(ours.value.pairs.values.ravel(), peer.value.pairs)
        agree("gammas", ours.value.gamma.values.ravel(), peer.value.gamma, 1e-10)

    size = (30, 40) if bench.quick else (2000, 3650)
    print("Spatial marginal, {:,} stations × {:,} days, 10% missing, all pairs".format(*size))
    ours, peer = bench.run(marginal, size, None), bench.peer("gstools", gstools_marginal, size)
    report(ours, "GSTools vario_estimate, faster back end", peer)
    if peer:
        agree("gammas", ours.value, peer.value, 1e-9)
    bare = bench.run(product, size)
    print(
        f"  one float64 product A Bᵀ: {bare}; xr_stslr takes {ours.seconds / bare.seconds:.2f}× "
        "that"
    )
    for chunks in ({"time": 365}, {"station": 250, "time": 1000}, {"station": 1}, {"time": 1}):
        lazy = bench.run(marginal, size, chunks)
        np.testing.assert_allclose(lazy.value, ours.value, rtol=1e-12)
        print(f"  from dask chunks {chunks}: {lazy}; {lazy.seconds / ours.seconds:.2f}× in memory")


if __name__ == "__main__":
    main()
