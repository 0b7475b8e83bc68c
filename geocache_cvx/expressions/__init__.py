"""Read a user's cvxpy expressions, and find the part of them that splits by file."""
