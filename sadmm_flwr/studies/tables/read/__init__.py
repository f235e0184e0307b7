"""Reads the files and data frames that people have into tables."""
