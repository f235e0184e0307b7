"""This package holds the negative log-likelihood of each family of models, with its derivatives."""
