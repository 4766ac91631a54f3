"""Finding, building and checking games by name."""
