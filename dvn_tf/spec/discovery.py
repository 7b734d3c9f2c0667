"""Finds the subclasses in a package, so that a new one needs no entry in any list."""

import importlib
import inspect
import pkgutil
from typing import Any


def subclasses_in(package: str, base: type) -> list[Any]:
    """The subclasses of `base` that the package's modules define, by their modules' names."""
    found = []
    for each in pkgutil.iter_modules(importlib.import_module(package).__path__):
        module = importlib.import_module(f"{package}.{each.name}")
        for _, kind in inspect.getmembers(module, inspect.isclass):
            if kind.__module__ == module.__name__ and issubclass(kind, base) and kind is not base:
                found.append(kind)
    return found
