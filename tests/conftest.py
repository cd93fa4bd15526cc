import os

import dask
import pytest

import xr_stslr

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def ozone():
    return xr_stslr.datasets.ozone_midwest()


@pytest.fixture(scope="session")
def ozone_fit(ozone):
    return ozone.stslr.fit()


@pytest.fixture
def no_compute():
    """A context in which computing a dask graph fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def small_slabs(monkeypatch):
    """Slabs of a few times, so that small records take the paths of large ones."""
    monkeypatch.setattr("xr_stslr._parallel.slabs.SLAB_VALUES", 1)
    monkeypatch.setattr("xr_stslr._parallel.slabs._MIN_SLAB_TIMES", 7)
