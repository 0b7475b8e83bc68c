"""The earlier home of `installed`, for programs that import it from here."""

from geocache_cvx.solvers.backends import installed

__all__ = ["installed"]
