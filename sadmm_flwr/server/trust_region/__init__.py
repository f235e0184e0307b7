"""The default method and `newton` take trust-region steps on the sum of the sites' losses.

Such a step minimises a quadratic approximation of the loss, within a radius in which that is
trusted. Begin with `descent.py`, which has the loop that both share. Unless a comment says
otherwise, the constants in this package were tuned on the paper's data sets, scikit-learn's and
NIST's, which docs/performance.md marks as "tuning".
"""
