"""Linear models and networks of dense layers, with fast exact derivatives."""
