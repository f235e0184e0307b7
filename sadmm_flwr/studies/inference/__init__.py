"""This package gives a fitted model its table of terms, with standard errors and tests."""
