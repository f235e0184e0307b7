"""Describes the sites' rows without a model, by descriptive statistics and by survival curves."""
