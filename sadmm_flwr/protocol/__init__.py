"""Defines the requests that the server sends, the replies that sites give, and a run's result.

The notation is the paper's: J_i is site i's loss, x_0 is the server's model, and L_i is the
objective of the site's subproblem, which is J_i plus a proximal term with the weight ρ.
"""
