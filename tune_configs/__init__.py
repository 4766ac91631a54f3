"""Presets: the YAML files of this package, addressed by name."""
