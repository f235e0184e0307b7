"""This package runs an analysis over several sites that each keep their own rows.

It has the sites' privacy rules, the masking that hides each site's sums, and the network.
"""
