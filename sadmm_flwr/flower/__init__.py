"""Connects the package's numerical methods to Flower.

    strategy.py          defines `SADMM`, the strategy for `flwr.server.strategy`
    message_strategy.py  defines `MessageSADMM`, the strategy for Flower's message API
    client.py            defines `SADMMClient`, the client of one site
    simulation.py        defines `simulate`, which runs a strategy and its clients on one machine
    driver.py            does the work that the two strategies have in common

A node is one of Flower's connections to a client. A site is the owner of some data, and may come
back as another node after a restart.
"""
