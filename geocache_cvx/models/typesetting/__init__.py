"""A problem as LaTeX, written from the checker's graph."""
