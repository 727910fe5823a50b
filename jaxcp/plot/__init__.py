"""Gathers the `__all__` of each module in this package."""

import importlib
import pkgutil
from typing import Any


def __getattr__(name: str) -> Any:
    for found in [] if name.startswith("_") else pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(name)
