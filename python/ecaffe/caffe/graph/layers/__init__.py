"""One module for each family of layers. There a type states its shapes, weights, geometry and dense rule."""

import importlib
import pkgutil

for _family in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_family.name}")
