"""Saved runs at work: loading, exporting and comparing them."""
