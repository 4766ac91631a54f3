"""The built-in games, written as a user would write theirs."""
