"""The marginal of a process: the way from readings to normal values, and back."""
