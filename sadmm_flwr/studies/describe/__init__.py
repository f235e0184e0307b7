"""Describes the sites' rows without a model: in a study's Table 1, and in survival curves."""
