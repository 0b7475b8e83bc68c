"""The small, well-scaled cvxpy models that stand in for a problem over many files."""
