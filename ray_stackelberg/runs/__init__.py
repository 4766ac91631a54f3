"""The run folder: its formats, migrations and storage."""
