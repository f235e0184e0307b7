"""Holds the server's part in training a network whose sites use a `SiteOptimizer`.

The method takes few rounds, since it scales its steps by each layer's curvature, which it
approximates by a Kronecker product. It is not in the paper.
"""
