"""The questions that a coordinator can put to the sites. Each is one module here."""

import pkgutil
from importlib import import_module

# A site answers only what it has installed, so this is the whole list.
for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
