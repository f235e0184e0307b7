"""Turns a table's columns into a model's inputs, in the same way at every site."""
