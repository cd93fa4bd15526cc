"""The process's own memory limit, and unusual places to run."""

import bz2
import gzip
import io
import lzma
import multiprocessing
import sys
import zipfile

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import gaussian

import xr_stslr
from xr_stslr._parallel import graph, memory

HEAD = b"station,time,lon,lat,v\n"
ROW = b"a,2020-01-01,1,2,3\n"


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(memory, "_container_limits", lambda: [6e7])


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/jobs/7", "jobs/memory.max"), ("5:cpu:/\n4:memory:/a", "memory/memory.limit_in_bytes")],
)
def test_the_limit_of_a_container(own, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(own)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("300000000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() == 1.5e8


def test_the_limit_of_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, -1))
    with pytest.raises(ValueError, match=r"0\.6 GB of memory, and the limit for this process"):
        memory.check_memory(6e8, "This", "Do less.")


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return file.getvalue()


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda b: bz2.compress(b, 3), lzma.compress]
)
def test_a_file_that_unpacks_to_too_much(pack, small_memory, tmp_path):
    assert xr_stslr.read_csv(io.BytesIO(pack(HEAD + ROW))).v.item() == 3
    (tmp_path / "a").write_bytes(pack(HEAD) + pack(ROW * 10_000) * 200)
    for source in (tmp_path / "a", (tmp_path / "a").open("rb")):
        with pytest.raises(ValueError, match=r"holds about .* MB of text.*Split the file"):
            xr_stslr.read_csv(source)


def test_a_zip_that_declares_too_much(small_memory):
    with pytest.raises(ValueError, match="holds about 38 MB"):
        xr_stslr.read_csv(io.BytesIO(zipped(ROW * 2_000_000)))


def test_a_line_without_end():
    with pytest.raises(ValueError, match="a line of over 8,000,000 characters"):
        xr_stslr.read_csv(io.BytesIO(gzip.compress(b"a" * 10**6) * 9))


def declared(path, layout):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("station", 2000)
        file.createDimension("obs", 10**9 if layout == "long" else 5000)
        for name in ("lon", "lat"):
            file.createVariable(name, "f4", ("station",))[:] = np.arange(2000) / 100
        time = file.createVariable(
            "time", "f8", ("station", "obs")[layout != "incomplete" :], zlib=True
        )
        time.units = "hours since 2000-01-01"
        if layout == "orthogonal":
            time[:] = np.arange(5000)
        file.createVariable("v", "f8", ("station", "obs"), zlib=True)
    return path


def test_a_netcdf_file_that_declares_too_much(small_memory, tmp_path):
    path = declared(tmp_path / "a.nc", "orthogonal")
    lazy = xr_stslr.from_cf(path).v
    assert lazy.chunks and lazy[0, :5].isnull().all()
    with xr.open_dataset(path) as ds:
        assert xr_stslr.from_cf(ds).v.chunks
        with pytest.raises(ValueError, match="Open the file with chunks"):
            ds.stslr.fit()
    with pytest.raises(ValueError, match="GB of memory"):
        xr_stslr.from_cf(path, freq="1D")
    for layout in ("incomplete", "long"):
        with pytest.raises(ValueError, match=r"GB of memory.*select fewer"):
            xr_stslr.from_cf(declared(tmp_path / f"{layout}.nc", layout))


def test_a_huge_file_is_no_fit(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(3 * 10**8)
    with pytest.raises(ValueError, match=r"not a saved fit: it has 0\.3 GB"):
        xr_stslr.load_fit(tmp_path / "a.json")


def semivariance():
    return float(gaussian().stslr.spatial_variogram().gamma.mean())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_fork():
    expected = semivariance()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(semivariance).get(timeout=60) == expected


def test_without_stderr(monkeypatch):
    expected = semivariance()
    monkeypatch.setattr(graph, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert semivariance() == expected
