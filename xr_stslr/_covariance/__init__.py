"""The covariance of a process: models, their parameters, and their values at points."""
