"""Computes the steps of a site with constraints or private variables, on sparse matrices.

This follows the paper's section "sADMM with additional local constraints". Throughout, the vector u
holds the variables that the site shares with the server, followed by its private ones.

    site.py              answers the server's requests
    switch.py            chooses between the two kinds of step
    exact_solve.py       solves with IPOPT
    sensitivity_step.py  takes the predictor and the correctors, which are quadratic programs
    kkt.py               holds the linear algebra of the optimality conditions
"""
