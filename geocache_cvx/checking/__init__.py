"""Check an answer: against theorems and bounds, or by simulation."""
