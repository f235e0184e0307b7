"""This module holds the release number of the package."""

__version__ = "0.3.0"
