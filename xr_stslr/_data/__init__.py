"""The one place that recognises stations, CRS and time in labelled data."""
