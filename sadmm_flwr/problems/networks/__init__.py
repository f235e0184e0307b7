"""This package computes fast, exact derivatives of linear models and networks of dense layers.

CasADi derives the derivatives of each activation and loss from its expression in `functions.py`.
The other modules combine those layer by layer, with NumPy's matrix products.
"""
