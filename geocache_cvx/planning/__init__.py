"""Solve, compare, verify, draw and simulate placements."""
