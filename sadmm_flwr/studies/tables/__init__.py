"""This package reads people's tables and turns them into the arrays that a model trains on."""
