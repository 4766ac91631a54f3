"""All numba code, and the tracer that writes more. Each kernel names the torch function that it equals."""
