"""Masks that hide each site's numbers and cancel in the sum over all sites."""
