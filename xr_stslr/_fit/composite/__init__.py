"""A composite likelihood of blocks of stations, quick enough to try dozens of models."""
