"""Replay a log against planned caches, and against caches that only react."""
