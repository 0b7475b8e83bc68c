"""The convex search. It proposes placements and certificates, and none of it is trusted."""
