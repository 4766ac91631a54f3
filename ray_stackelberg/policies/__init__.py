"""Networks, the players that act with them, and lookahead."""
