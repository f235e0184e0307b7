"""This package holds the queries that a coordinator can send to the sites.

Each query is a subclass of `Query`. Its fields are the request, and its method `compute` runs at a
site. The names of the queries, of their fields and of the entries of their answers are part of the
protocol between the coordinator and the sites.
"""

import pkgutil
from importlib import import_module

# Importing a module registers its queries. A site answers no query that it has not installed.
for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
