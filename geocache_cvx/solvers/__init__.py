"""Conic solvers: their options, limits and retries. Nothing here knows about caches."""
