"""The command line. `app.py` parses it, and imports the file that does each command late, so that `--help` is quick."""

from .app import main

__all__ = ["main"]
