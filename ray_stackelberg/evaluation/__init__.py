"""Matches, best responses, Bellman error and the exact solver."""
