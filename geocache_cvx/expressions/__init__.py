"""Read a cvxpy problem over files: evaluate it, and split it into per-file formulas and the rest."""
