"""Check an answer: against theorems and bounds, or by simulation."""

from geocache_cvx.common.moved import keep_importable

keep_importable(f"{__name__}.verdict", "geocache_cvx.checking.verification")
