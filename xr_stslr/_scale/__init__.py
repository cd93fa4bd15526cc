"""The scale of a process: the factor on its field at each place and time."""
