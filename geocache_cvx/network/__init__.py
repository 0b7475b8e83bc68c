"""Libraries, tiers and coverage laws, and the miss probability of a placement."""
