"""Covariance models as frozen values, and their evaluation on labelled lags."""
