"""The likelihood of each family of models, with its derivatives."""
