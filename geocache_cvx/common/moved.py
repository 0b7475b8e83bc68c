"""Keep public classes importable from where a release had them, since pickles say where."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType


def keep_importable(old: str, new: str) -> None:
    """Let the module `old` hand on every name to the module `new`, which loads on first use."""
    sys.modules[old] = ModuleType(old)
    vars(sys.modules[old])["__getattr__"] = handed_on(new)


def handed_on(new: str) -> Callable[[str], object]:
    """A `__getattr__` for a module, some of whose classes have moved to the module `new`."""

    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(new), name)

    return find
