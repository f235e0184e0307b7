"""Solves a site's problem in each round if it has constraints, or variables that it keeps private.

This follows the paper's section "sADMM with additional local constraints". Throughout, the vector u
holds the variables that the site shares with the server, followed by its private ones.

    site.py              answers the server's requests
    switch.py            chooses between a full solve and a few steps from the last solution
    exact_solve.py       makes the full solve, with IPOPT
    sensitivity_step.py  takes those few steps, each of which solves a quadratic program
    kkt.py               holds the linear algebra of the optimality conditions
"""
