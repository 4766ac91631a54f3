"""Where a gradient step's directions come from: one file for each way, and a line in `table.py`."""
