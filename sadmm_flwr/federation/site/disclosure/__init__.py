"""Judges what a run's sums would give away, by the columns that are summed and not by options."""
