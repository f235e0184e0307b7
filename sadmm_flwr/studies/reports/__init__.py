"""Writes the results of `fit`, `describe` and `curves` to disk: their tables and HTML reports."""
