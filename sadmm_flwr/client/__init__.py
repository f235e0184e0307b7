"""Computes a site's answer in each round, which is the site's half of the paper's Algorithm 1.

    switch.py            lines 5 to 16: an exact solve, or else the predictor and correctors
    exact_solve.py       line 6
    sensitivity_step.py  lines 8 to 15: evaluates the Hessian (lines 8 and 12), and runs the loop
    predictor.py         lines 9 and 10
    corrector.py         lines 13 and 14

`solver.py` receives each request and hands it to the function for its type. `constrained/` holds
the same steps for a site with constraints.

The paper is Krishnamoorthy and Kungurtsev, "Sensitivity Assisted Alternating Directions Method of
Multipliers for Distributed Statistical Learning". In its notation, J_i is site i's loss, x_0 is the
server's model, and λ_i is the site's dual variable. In each round a site minimises L_i, which is
called its subproblem. L_i is J_i plus the proximal term, a quadratic penalty with the weight ρ on
the distance from x_0 − λ_i/ρ. That point is called the anchor.
"""
