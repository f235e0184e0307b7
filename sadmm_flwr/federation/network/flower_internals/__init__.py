"""This package wraps the parts of Flower that are not public. No other module imports them.

tests/federation/test_serve_and_join.py runs all of it against the real SuperLink.
"""
