"""Estimators of a process, their diagnostics, and the comparison of models."""
