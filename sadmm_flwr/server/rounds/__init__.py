"""This package runs the rounds: it chooses whom to ask, checks the replies, and saves checkpoints.

Begin with `coordinator.py`. In this package a node is a connection that Flower knows by an id, and
a site is the holder of the data behind it. A site that restarts comes back as another node.
"""
