"""This package does secure aggregation, so that the coordinator sees only sums over all sites.

Each site hides its numbers by adding random ones, called masks, which cancel in the sum.
"""
