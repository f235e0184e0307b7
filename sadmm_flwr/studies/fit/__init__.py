"""Fits a model to the sites' tables, from the options to the result. `job.fit` has the steps."""
