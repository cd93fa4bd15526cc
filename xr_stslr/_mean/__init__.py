"""The mean of a process: its terms, and their least-squares coefficients."""
