"""Readers: tables, files and CF layouts in, (station, time) Datasets out."""

from xr_stslr._io.assigning import assign_stations
from xr_stslr._io.cf import from_cf
from xr_stslr._io.epa import read_epa
from xr_stslr._io.tabular import from_table, read_csv

__all__ = ["assign_stations", "from_cf", "from_table", "read_csv", "read_epa"]
