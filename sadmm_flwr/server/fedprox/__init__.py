"""Clients that are not ours, which begin as under FedProx."""
