"""The default method and `newton` take trust-region steps on the sum of the sites' losses.

Begin with `descent.py`, which has the loop that both share. Unless a comment says otherwise, the
constants in this package were tuned on the paper's tables, scikit-learn's and NIST's, which
docs/performance.md marks as "tuning".
"""
