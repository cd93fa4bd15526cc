"""Stations as an autoregression in time, whose precision is banded over their gaps."""
