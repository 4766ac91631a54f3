"""What each command does and prints. `cli.py` imports these late, so that `--help` is quick."""
