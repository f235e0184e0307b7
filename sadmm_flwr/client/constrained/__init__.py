"""The steps of a site with constraints or private variables, all on sparse matrices."""
