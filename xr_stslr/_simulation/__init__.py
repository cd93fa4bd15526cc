"""Random fields from a process, free or conditional."""
