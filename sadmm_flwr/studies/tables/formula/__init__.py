"""Handles model formulas and row filters in R's notation.

The coordinator parses their text into a tree of permitted operations (`syntax`, `expressions` and
`terms`). A site receives only that tree (`tree`). It evaluates the tree on its rows (`evaluation`,
`rows` and `frame`), and builds the model's inputs from the values (`design`).
"""
