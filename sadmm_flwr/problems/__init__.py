"""This package holds the objectives that sites minimise, and computes their derivatives."""
