"""Fit the STSLR model to a summer of ozone measurements, and draw the result."""

import xr_stslr

ds = xr_stslr.datasets.ozone_midwest()
fit = ds.stslr.fit()
print(fit)
fit.plot().savefig("ozone_fit.png", dpi=130)
print("\nWrote ozone_fit.png")
