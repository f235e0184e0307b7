"""This package turns a torch model, its loss and its data into a `Problem` that SADMM can minimise.

It records which of torch's functions the model calls, and rebuilds them with CasADi's derivatives.
"""
