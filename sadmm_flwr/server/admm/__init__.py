"""This package holds the server's side of ADMM, which is Algorithm 1 of the paper.

Begin with `algorithm.py`, which has the paper's steps. The other modules add stopping, an automatic
penalty parameter ρ, acceleration, recovery from divergence, and sharing problems, in which each
site has its own variable and a cost depends on their sum.
"""
