"""Launcher configs. They are installed too, for `ray-stackelberg cluster-config`."""
