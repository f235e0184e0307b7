"""This package is the server's side for ordinary Flower clients with their own training loop.

It averages their models as FedProx does: Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith, "Federated
optimization in heterogeneous networks" (2020). Its constants were tuned on the problems of
`simulations/swap.py` and `simulations/cnn.py`, with other seeds than those that they report.
"""
