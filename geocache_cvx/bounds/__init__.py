"""Feasibility, repair and proven bounds. Nothing here trusts a solver."""
