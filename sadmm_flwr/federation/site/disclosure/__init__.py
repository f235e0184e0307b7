"""This package judges what a run's sums would give away, from the columns that are summed."""
