"""Where a step's gradients come from: one file for each way, and a line in `registry.py`."""
