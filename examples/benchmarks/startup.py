"""What importing the package adds to importing xarray, and the first fit after it."""

import subprocess
import sys

from harness import Bench

SCRIPT = """
import time, xarray
start = time.perf_counter()
import xr_stslr
imported = time.perf_counter()
ds = xr_stslr.datasets.ozone_midwest()
loaded = time.perf_counter()
ds.stslr.fit()
print(imported - start, time.perf_counter() - loaded)
"""

if __name__ == "__main__":
    repeats = 1 if Bench(__doc__).quick else 5
    runs = [subprocess.check_output([sys.executable, "-c", SCRIPT]).split() for _ in range(repeats)]
    imported, fitted = (min(map(float, column)) for column in zip(*runs, strict=True))
    print(f"import xr_stslr adds {imported:.3f} s to import xarray")
    print(
        f"the first fit() of the ozone record, with the imports it sets off, takes {fitted:.2f} s"
    )
