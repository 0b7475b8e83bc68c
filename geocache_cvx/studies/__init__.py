"""Sweeps and the solver benchmark."""
