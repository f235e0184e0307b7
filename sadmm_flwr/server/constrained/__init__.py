"""The default and `newton` under constraints, private variables or a coupling."""
