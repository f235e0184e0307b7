"""This package holds all that the server computes. Nothing in it depends on Flower.

`admm/algorithm.py` is the server's half of the paper's Algorithm 1. `choice.py` has the table that
says when another method runs instead, and `rounds/` drives the method from round to round.
"""
