"""Certificates, their checker and the one verdict. No cvxpy, clock, random number or search."""
