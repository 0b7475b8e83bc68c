"""One interior-point method for every convex problem that splits by file."""
