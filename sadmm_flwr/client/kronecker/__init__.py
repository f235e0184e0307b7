"""Holds the parts of `SiteOptimizer`, with which a site trains a network in its own loop.

It scales its steps by each layer's curvature, which it approximates by a Kronecker product. This
method is not in the paper.
"""
