"""Dask graphs, slabs of time, threads, progress bars and memory limits."""
