"""The constrained Newton method serves runs with constraints, private variables or a shared total.

Site i's loss, minimised over its private variables within its constraints, is a function V_i of the
shared variables. The site minimises V_i plus ρ/2 times the squared distance to a point that the
server sends, its anchor. That gives a solution x_i, a subgradient g_i of V_i there, and the
sensitivity S_i = ∂x_i/∂anchor. The server takes Newton steps on all anchors, until the x_i agree
(or add up to the total) and the g_i balance. This follows Houska, Frasch and Diehl, "An augmented
Lagrangian based algorithm for distributed nonconvex optimization" (ALADIN, 2016).

Begin with `method.py`. The constants in this package were tuned on fifteen of Hock and
Schittkowski's test problems, other than those in `simulations/hock_schittkowski.py`.
"""
