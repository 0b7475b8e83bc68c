"""Keep public classes importable from where a release had them, since pickles name those modules."""

import importlib
import sys
from types import ModuleType


def keep_importable(old: str, new: str) -> None:
    """Let the module `old` hand on every name to the module `new`, which loads on first use."""
    module = sys.modules[old] = ModuleType(old)
    vars(module)["__getattr__"] = lambda name: _from(new, name)


def _from(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
