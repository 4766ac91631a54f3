"""Other libraries' environments as games, and games as their environments."""
