"""Model formulas and row filters in R's notation.

The coordinator turns text into a tree (`syntax`, `expressions`, `terms`). A site gets only that
tree (`tree`), and builds its columns from it (`evaluation`, `frame`, `design`).
"""
