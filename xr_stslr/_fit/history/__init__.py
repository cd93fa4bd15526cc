"""The learned covariance of a fit: its setting from held-out outages, and then its estimate."""
