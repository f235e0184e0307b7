"""This package holds the server's side of ADMM, which is Algorithm 1 of the paper.

Begin with `algorithm.py`, which has the paper's steps. The other modules add stopping, an automatic
ρ, acceleration, recovery from divergence, and sharing problems.
"""
