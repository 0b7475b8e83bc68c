"""Errors, limits and plumbing that every room uses."""
