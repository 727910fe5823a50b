"""Imports of the optional packages."""

import importlib
from typing import Any


def optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"maps on the sphere need {name}, which could not be imported; "
            "install it with: pip install 'jaxcp[sphere]'",
            name=name,
        ) from error
