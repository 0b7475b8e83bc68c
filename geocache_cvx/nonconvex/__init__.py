"""Local searches, and the branch and bound, for problems that are not convex."""
