"""This package checks whether the sums that an analysis asks of a site could reveal its rows."""
