"""Descriptions, tables and results, in and out."""
