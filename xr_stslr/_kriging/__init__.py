"""Prediction: by kriging, and by the interpolators that it is compared with."""
