"""Reads a torch model, its loss and its data, by watching torch run them."""
