"""Adapters between Flower and the numerics."""
