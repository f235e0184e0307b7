"""This package runs a study over several sites: their rules, the masks and the network."""
