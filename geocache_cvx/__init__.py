"""Decide which files the caches of a cellular network should store, and prove the answer."""

import lazy_loader

# The subpackage takes this name when it first loads, so it must do that before the function does.
import geocache_cvx.nonconvex  # noqa: F401
from geocache_cvx.models.marking import nonconvex as nonconvex

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that `geocache --help` need not wait for cvxpy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
