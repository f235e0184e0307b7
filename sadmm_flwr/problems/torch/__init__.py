"""This package converts a torch model, its loss and its data, by recording how torch runs them."""
