"""This package computes fast, exact derivatives of linear models and networks of dense layers."""
