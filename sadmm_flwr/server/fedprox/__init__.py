"""This package serves clients that have their own training loop, and are not `SADMMClient`s.

Their run begins as under FedProx: Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith, "Federated
optimization in heterogeneous networks" (2020). Its constants were tuned on the problems of
`simulations/swap.py` and `simulations/cnn.py`, with other seeds than those that they report.
"""
