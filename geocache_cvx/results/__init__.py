"""What solving returns, and how it is saved."""
