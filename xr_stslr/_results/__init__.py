"""The result of a fit: its files, summaries and plots."""
