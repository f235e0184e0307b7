"""This package holds the errors, arrays, storage and text helpers that all other parts use."""
