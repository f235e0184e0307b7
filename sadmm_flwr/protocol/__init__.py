"""Defines the requests that the server sends, the replies that sites give, and a run's result.

A site is a client with its own data. The notation is that of Krishnamoorthy and Kungurtsev's paper
on sensitivity-assisted ADMM: J_i is site i's loss, x_0 is the server's model, and L_i is what the
site minimises in a round. That is J_i plus a proximal term, a quadratic penalty with the weight ρ
that keeps the site's solution near a point that the server sends.
"""
