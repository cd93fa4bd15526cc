"""``fit(model="auto")``: choose each part of a process on held-out readings."""
