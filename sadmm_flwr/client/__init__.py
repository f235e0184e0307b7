"""What a site computes in a round. This is the site's half of the paper's Algorithm 1.

    switch.py       lines 5 to 16: an exact solve, or else the predictor and correctors
    exact_solve.py  line 6
    predictor.py    lines 8 to 10
    corrector.py    lines 11 to 15

`solver.py` receives each request and hands it to the function for its type.
"""
