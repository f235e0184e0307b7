"""Computes a site's answer in each round, which is the site's half of the paper's Algorithm 1.

    switch.py       lines 5 to 16: an exact solve, or else the predictor and correctors
    exact_solve.py  line 6
    predictor.py    lines 8 to 10
    corrector.py    lines 11 to 15

`solver.py` receives each request and hands it to the function for its type. `constrained/` holds
the same steps for a site with constraints.

The paper is Krishnamoorthy and Kungurtsev, "Sensitivity Assisted Alternating Directions Method of
Multipliers for Distributed Statistical Learning". In its notation, J_i is site i's loss, x_0 is the
server's model, and L_i is J_i plus a proximal term with the weight ρ. The point that this term is
centred on, x_0 − λ_i/ρ, is called the anchor.
"""
