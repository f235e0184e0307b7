"""This package has the server of `sadmm serve`, the node of `sadmm join`, and their credentials."""
