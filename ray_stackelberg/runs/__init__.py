"""Config files and the run folder: what is read and written, with no Ray."""
