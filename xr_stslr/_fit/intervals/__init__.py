"""The scale, the tails and the correction of intervals, all from held-out errors."""
