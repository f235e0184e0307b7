"""Errors, arrays, storage and text, which every other part of the package uses."""
