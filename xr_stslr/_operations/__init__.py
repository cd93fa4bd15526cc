"""Labelled data in and out: trends, variograms, fits, predictions and plots."""
